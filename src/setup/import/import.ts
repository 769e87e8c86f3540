import { resolve } from 'node:path';
import { checkStateVersion } from '../../state/files.js';
import type { Context } from '../../system/context.js';
import { printable, UsageError } from '../../system/errors.js';
import { createFiles, loadDraft } from '../new-config.js';
import { readAcmeSh } from './acme-sh/read.js';
import { carry } from './carry.js';
import { readCertbot } from './certbot.js';
import { compose } from './compose.js';
import type { Found, ImportFlags } from './found.js';
import { readLego } from './lego.js';
import { readNixos } from './nixos.js';

export interface Imported {
  names: string[];
  stateDir: string;
  accounts: number;
  /** What was not carried over, and why. */
  left: string[];
}

function readSource(client: string, source: string, flags: ImportFlags): Promise<Found> {
  if (client === 'certbot') return readCertbot(source, flags);
  if (client === 'acme.sh') return readAcmeSh(source, flags);
  return (client === 'lego' ? readLego : readNixos)(source, flags);
}

export const listOf = (lines: string[]): string =>
  lines.map((line) => `- ${printable(line)}`).join('\n');

/** Takes over another client's certificates and accounts, and writes their config to `file`. */
export async function importFrom(
  { client, source }: { client: string; source: string },
  file: string,
  flags: ImportFlags,
  context: Context,
): Promise<Imported> {
  checkStateVersion(flags.stateDir);
  const found = await readSource(client, resolve(source), flags);
  const { certs, text } = await compose(found, file, flags, context);
  const { left } = found;
  if (certs.length === 0) {
    const where = {
      certbot: 'holds renewal/ and live/',
      lego: 'holds certificates/',
      'acme.sh': 'holds account.conf',
    }[client];
    const reasons = left.filter((line) => line.includes(' is left out: '));
    throw new UsageError('import-empty', `no certificate can be imported from ${source}`, {
      hint: listOf(reasons) || (where && `Name the directory that ${where}.`),
    });
  }
  const config = await loadDraft(text, file, context);
  const { accounts } = await carry(config, certs, left, context);
  await createFiles([[file, text]], 0o644);
  return { names: certs.map(({ name }) => name), stateDir: config.stateDir, accounts, left };
}
