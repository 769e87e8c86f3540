import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { backUp, restore } from '../reconcile/backup.js';
import { checkRecordsReadable, checkStateVersion } from '../state/files.js';
import { CertkeepError, errnoOf, printable, UsageError } from '../system/errors.js';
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

const WRONG_PATHS: Record<string, string> = {
  ENOENT: 'does not exist',
  ENOTDIR: 'does not exist',
  EISDIR: 'is a directory',
};

/** Throws a clearer error if this one came from reading `path`. */
function blameFile(error: unknown, what: string, path: string, hint: string): void {
  const errno = errnoOf(error) ?? '';
  // A directory can be opened, and the error of reading it names no path.
  const isAtFault =
    errno === 'EISDIR'
      ? statSync(path, { throwIfNoEntry: false })?.isDirectory()
      : error instanceof Error && 'path' in error && error.path === path;
  if (!isAtFault) return;
  if (path.includes('AGE-SECRET-KEY-')) {
    throw new UsageError('bad-usage', `${what} must be a file's path, not a secret key`, { hint });
  }
  const [file, fault] = [`${what} ${printable(path)}`, WRONG_PATHS[errno]];
  if (fault) throw new UsageError('bad-usage', `${file} ${fault}`, { hint });
  if (errno !== 'EACCES') return;
  throw new CertkeepError('permission-denied', `${file} may not be read`, {
    hint: 'Let the user that runs certkeep read it.',
  });
}

export async function runRestore(session: Session, [file = '']: string[], flags: Flags) {
  const identityFile = required(flags, 'identity', 'certkeep restore certs.age --identity key.txt');
  const explain = (error: unknown): never => {
    blameFile(error, 'the backup', file, 'Name a file that `certkeep backup` wrote.');
    blameFile(error, 'the identity', identityFile, 'Give --identity the file with the secret key.');
    throw error;
  };
  const config = await loadConfig(session);
  const results = await restore(config, { file, identityFile }, session.context).catch(explain);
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
