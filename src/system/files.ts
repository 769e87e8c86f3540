import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { open, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { promisify } from 'node:util';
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

// Only fsync waits for the disk. The other calls are quicker made at once than handed to a thread.
export const fsync = promisify(fs.fsync);

async function withFile(fd: number, work: (fd: number) => Promise<void>): Promise<void> {
  try {
    await work(fd);
  } finally {
    fs.closeSync(fd);
  }
}

export async function syncDirectory(path: string): Promise<void> {
  await withFile(fs.openSync(path, 'r'), fsync);
}

/** Creates and fsyncs a file. It fails on anything at `path`, so it never follows a link there. */
export async function writeNewFile(
  path: string,
  data: string | Uint8Array,
  { mode, uid, gid }: FileAttributes,
): Promise<void> {
  await withFile(fs.openSync(path, 'wx', 0o600), (fd) => {
    if (uid !== undefined || gid !== undefined) fs.fchownSync(fd, uid ?? -1, gid ?? -1);
    fs.fchmodSync(fd, mode);
    fs.writeFileSync(fd, data);
    return fsync(fd);
  });
}

const TEMPORARY = /^\.(.+)\.[\da-f]{12}\.tmp$/;
const STEM_LENGTH = 100;
const WRITE_ATTEMPTS = 5;

/** The names of the temporary files that this process is writing. */
const writing = new Set<string>();

export function temporaryFor(path: string): string {
  const stem = basename(path).slice(0, STEM_LENGTH);
  return join(dirname(path), `.${stem}.${randomBytes(6).toString('hex')}.tmp`);
}

/** Readers see the old file or the new one, whole and with its mode, whatever the umask. */
export async function writeFileAtomic(
  path: string,
  data: string | Uint8Array,
  attributes: FileAttributes,
): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    const temporary = temporaryFor(path);
    writing.add(basename(temporary));
    try {
      await writeNewFile(temporary, data, attributes);
      fs.renameSync(temporary, path);
      break;
    } catch (error) {
      await rm(temporary, { force: true }).catch(() => undefined);
      // Another process may have taken the file for a leftover.
      if (!isMissing(error) || attempt === WRITE_ATTEMPTS) throw error;
    } finally {
      writing.delete(basename(temporary));
    }
  }
  await syncDirectory(dirname(path));
}

/** A write that was killed leaves its temporary file, which may hold a key. `name` narrows it down. */
export function removeLeftovers(directory: string, name?: string): void {
  for (const entry of fs.readdirSync(directory)) {
    const stem = TEMPORARY.exec(entry)?.[1];
    if (stem === undefined || writing.has(entry)) continue;
    const isMeant = name === undefined || stem === name.slice(0, STEM_LENGTH);
    if (isMeant) fs.rmSync(`${directory}/${entry}`, { force: true });
  }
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
