import { realpath, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Context } from '../system/context.js';
import { CertkeepError, errnoOf, printable } from '../system/errors.js';
import { readFileLimited } from '../system/files.js';
import { decodeText, needsCredentialsDirectory, resolvePath } from '../system/text.js';
import { parseEnvironmentFile } from './environment-file.js';
import { sopsFormatOf } from './sops/format.js';

export const MAX_SECRET_BYTES = 1024 * 1024;

/** A file's text, or the values of an encrypted dotenv, YAML or JSON file by their keys. */
export type SecretContent = string | Map<string, string>;

const READ_FAULTS: Record<string, [code: string, cause: string, hint: string]> = {
  ENOENT: ['secret-missing', 'does not exist', 'Create it, or correct the path.'],
  ENOTDIR: ['secret-missing', 'does not exist', 'Create it, or correct the path.'],
  EISDIR: ['secret-unreadable', 'is a directory', 'Name the file that holds the secret.'],
  EACCES: ['secret-unreadable', 'may not be read', 'Let the user that runs certkeep read it.'],
};

export function explainReadFault(error: unknown, path: string): unknown {
  const fault = READ_FAULTS[errnoOf(error) ?? ''];
  if (!fault) return error;
  const [code, cause, hint] = fault;
  return new CertkeepError(code, `${printable(path)} ${cause}`, { hint, cause: error });
}

async function isOpenToAll(file: string): Promise<boolean> {
  const stats = await stat(file);
  if (!stats.isFile() || !(stats.mode & 0o004)) return false;
  for (let path = await realpath(file); path !== '/'; path = dirname(path)) {
    if (!((await stat(dirname(path))).mode & 0o001)) return false;
  }
  return true;
}

/** Many certificates share one file, and the daemon reads it for every job. */
const warnedAbout = new Set<string>();

async function warnIfOpenToAll(file: string, context: Context): Promise<void> {
  if (warnedAbout.has(file) || !(await isOpenToAll(file)) || warnedAbout.has(file)) return;
  warnedAbout.add(file);
  context.log.warn(`every user on this host can read the secret in ${printable(file)}`, {
    code: 'secret-world-readable',
    hint: `Run: chmod o-r ${printable(file)}`,
  });
}

/** Reads a file of secrets, and decrypts it in memory if SOPS wrote it. */
export async function readSecretContent(path: string, context: Context): Promise<SecretContent> {
  const file = resolvePath('.', path);
  if (needsCredentialsDirectory(file)) {
    throw new CertkeepError('secret-missing', `${printable(file)}: that variable is not set`, {
      hint: 'Run certkeep from a systemd unit with LoadCredential=, or set CREDENTIALS_DIRECTORY.',
    });
  }
  const bytes = await readFileLimited(file, MAX_SECRET_BYTES, 'a credentials file').catch(
    (error: unknown) => {
      throw explainReadFault(error, file);
    },
  );
  const text = decodeText(bytes, file);
  const format = sopsFormatOf(text);
  if (!format) {
    await warnIfOpenToAll(file, context);
    return text;
  }
  const { decryptSecrets } = await import('./sops/decrypt.js');
  const content = await decryptSecrets({ file, bytes, text, format }, context);
  const isLines = format === 'dotenv' && typeof content === 'string';
  return isLines ? parseEnvironmentFile(content, file).variables : content;
}

export const withoutFinalNewline = (text: string): string => text.replace(/(?<!\n)\n+$/, '');

/** The one secret that a file holds. */
export async function readSecret(path: string, context: Context): Promise<string> {
  const content = await readSecretContent(path, context);
  if (typeof content === 'string') return withoutFinalNewline(content);
  const [only, ...others] = content.values();
  if (only !== undefined && others.length === 0) return withoutFinalNewline(only);
  throw new CertkeepError(
    'secret-ambiguous',
    `${printable(path)} holds ${content.size} values where one is expected`,
    { hint: 'Give this secret a file of its own, or name the file as environmentFile.' },
  );
}
