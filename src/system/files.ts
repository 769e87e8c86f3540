import { randomBytes } from 'node:crypto';
import { open, rename, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { CertkeepError, errnoOf } from './errors.js';

export interface FileAttributes {
  mode: number;
  uid?: number | undefined;
  gid?: number | undefined;
}

export function isMissing(error: unknown): boolean {
  return errnoOf(error) === 'ENOENT';
}

/** Undefined if the file is not there. */
export async function ifExists<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

export async function syncDirectory(path: string): Promise<void> {
  const directory = await open(path, 'r');
  try {
    await directory.sync();
  } finally {
    await directory.close();
  }
}

/** Creates and fsyncs a file. It fails on anything at `path`, so it never follows a link there. */
export async function writeNewFile(
  path: string,
  data: string | Uint8Array,
  { mode, uid, gid }: FileAttributes,
): Promise<void> {
  const file = await open(path, 'wx', 0o600);
  try {
    if (uid !== undefined || gid !== undefined) await file.chown(uid ?? -1, gid ?? -1);
    await file.chmod(mode);
    await file.writeFile(data);
    await file.sync();
  } finally {
    await file.close();
  }
}

/** Readers see the old file or the new one, whole and with its mode, whatever the umask. */
export async function writeFileAtomic(
  path: string,
  data: string | Uint8Array,
  attributes: FileAttributes,
): Promise<void> {
  const stem = basename(path).slice(0, 100);
  const temporary = join(dirname(path), `.${stem}.${randomBytes(6).toString('hex')}.tmp`);
  try {
    await writeNewFile(temporary, data, attributes);
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true }).catch(() => undefined);
    throw error;
  }
  await syncDirectory(dirname(path));
}

/** Counts what it reads, because pipes and devices have no size. `what` names the file's role. */
export async function readFileLimited(
  path: string,
  maxBytes: number,
  what: string,
): Promise<Buffer> {
  const file = await open(path, 'r');
  try {
    const chunks: Buffer[] = [];
    for (let total = 0; total <= maxBytes;) {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(64 * 1024));
      if (bytesRead === 0) return Buffer.concat(chunks);
      chunks.push(buffer.subarray(0, bytesRead));
      total += bytesRead;
    }
  } finally {
    await file.close();
  }
  throw new CertkeepError(
    'too-large',
    `${what} ${path} is larger than the limit of ${formatSize(maxBytes)}`,
    { hint: 'Check that this is the file you meant.' },
  );
}

export function formatSize(bytes: number): string {
  const megabytes = bytes / 2 ** 20;
  return megabytes >= 1 ? `${String(Math.round(megabytes))} MB` : `${String(bytes)} bytes`;
}
