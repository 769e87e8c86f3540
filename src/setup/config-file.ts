// Reading and replacing a config file that a person also edits.
import { isUtf8 } from 'node:buffer';
import { access, constants, realpath, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { readConfigFile } from '../config/load.js';
import type { Config } from '../config/settings.js';
import { sopsFormatOf } from '../secrets/sops/format.js';
import { openFileStore } from '../state/files.js';
import { withLock } from '../state/store.js';
import type { Context } from '../system/context.js';
import { errnoOf, printable, UsageError } from '../system/errors.js';
import { writeFileAtomic } from '../system/files.js';
import { decodeText } from '../system/text.js';

/** `byHand` says how a person makes the change instead. */
export function notEditable(file: string, why: string, byHand: string): UsageError {
  return new UsageError('config-not-editable', `${printable(file)} ${why}`, { hint: byHand });
}

/** The text of a config that certkeep may change. Root could write any file, so its mode counts. */
export async function readEditable(file: string, byHand: string): Promise<string> {
  const path = await realpath(file).catch(() => file);
  const stats = await stat(path);
  const mayWrite = await Promise.all([path, dirname(path)].map((at) => access(at, constants.W_OK)))
    .then(() => stats.isFile() && (stats.mode & 0o222) !== 0)
    .catch(() => false);
  if (!mayWrite) throw notEditable(file, 'is read-only for this user', byHand);
  const bytes = await readConfigFile(path);
  if (!isUtf8(bytes) || bytes.includes(0)) throw notEditable(file, 'is not UTF-8', byHand);
  const text = bytes.toString();
  if (sopsFormatOf(text)) throw notEditable(file, 'is encrypted', byHand);
  // A first mark and CRLF are kept. YAML's parser knows none of the other forms that a config may have.
  const decoded = decodeText(bytes, file);
  return decoded === text.replace(/^\uFEFF/, '').replaceAll('\r\n', '\n') ? text : decoded;
}

/** A link to the file stays a link, and the file keeps its owner and mode. */
export async function replaceText(file: string, text: string, byHand: string): Promise<void> {
  const path = await realpath(file);
  const { mode, uid, gid } = await stat(path);
  await writeFileAtomic(path, text, { mode: mode & 0o777, uid, gid }).catch((error: unknown) => {
    // A file that is mounted by itself, as in a container, or that belongs to another user.
    const isFixed = ['EBUSY', 'EPERM'].includes(errnoOf(error) ?? '');
    throw isFixed ? notEditable(file, 'cannot be replaced', byHand) : error;
  });
}

/** Two commands that edit at once must not lose each other's change. */
export function whileEditing<T>(config: Config, { signal }: Context, work: () => Promise<T>) {
  return withLock(openFileStore(config.stateDir).lock('config', 'edit', signal), work);
}
