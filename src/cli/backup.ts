import { resolve } from 'node:path';
import { backUp, restore } from '../reconcile/backup.js';
import { checkRecordsReadable, checkStateVersion } from '../state/files.js';
import { UsageError } from '../system/errors.js';
import { errorJson } from './batch.js';
import type { Flags, Session } from './session.js';

function required(flags: Flags, name: string, example: string): string {
  const value = flags[name];
  if (typeof value === 'string' && value !== '') return value;
  throw new UsageError('bad-usage', `--${name} is missing`, { hint: `For example: ${example}` });
}

async function loadConfig(session: Session) {
  const config = await session.loadConfig();
  checkStateVersion(config.stateDir);
  checkRecordsReadable(config.stateDir);
  return config;
}

export async function runBackup(session: Session, [path = '']: string[], flags: Flags) {
  const given = required(flags, 'recipient', 'certkeep backup certs.age --recipient age1…');
  const [file, recipients] = [resolve(path), given.trim().split(/[\s,]+/)];
  const certs = await backUp(await loadConfig(session), { file, recipients }, session.context);
  const count = `${certs.length} certificate${certs.length === 1 ? '' : 's'}`;
  if (session.json) session.printJson({ file, certs });
  else session.print(`Wrote ${count} to ${file}. It does not hold the config or its credentials.`);
  return 0;
}

export async function runRestore(session: Session, [file = '']: string[], flags: Flags) {
  const identityFile = required(flags, 'identity', 'certkeep restore certs.age --identity key.txt');
  const results = await restore(await loadConfig(session), { file, identityFile }, session.context);
  for (const { name, error } of results) if (error) session.report(error, name);
  if (session.json) {
    const certs = results.map((result) => ({ ...result, error: errorJson(result.error) }));
    session.printJson({ certs });
  } else {
    const words = { restored: 'restored', kept: "kept this host's", failed: 'failed' };
    const lines = results.map(({ name, action }) => `${name}: ${words[action]}`);
    const next = 'The daemon, or `certkeep issue`, writes the copies and runs the hooks.';
    const any = results.some(({ action }) => action === 'restored');
    session.print([...lines, any ? next : 'No certificate was changed.'].join('\n'));
  }
  return results.some(({ error }) => error) ? 1 : 0;
}
