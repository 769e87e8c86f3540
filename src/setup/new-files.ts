import { lstat, mkdir, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errnoOf, printable, UsageError } from '../system/errors.js';
import { ifExists, writeNewFile } from '../system/files.js';

export async function refuseExisting(path: string, hint: string): Promise<void> {
  if (!(await ifExists(lstat(path)))) return;
  throw new UsageError('file-exists', `${printable(path)} exists already`, { hint });
}

/** Writes all of the files or none, and replaces nothing. */
export async function createFiles(files: [path: string, text: string][], mode: number) {
  const written: string[] = [];
  try {
    for (const [path, text] of files) {
      await mkdir(dirname(path), { recursive: true });
      await writeNewFile(path, text, { mode }).catch(async (error: unknown) => {
        // A full disk leaves an empty file, which the next try would refuse to replace.
        if (errnoOf(error) !== 'EEXIST') await rm(path).catch(() => undefined);
        throw error;
      });
      written.push(path);
    }
  } catch (error) {
    for (const path of written) await rm(path, { force: true });
    throw error;
  }
}
