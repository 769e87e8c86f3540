import { lstat, mkdir, rm } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { namedConfig, parseConfig } from '../config/load.js';
import type { Config } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { errnoOf, printable, UsageError } from '../system/errors.js';
import { ifExists, writeNewFile } from '../system/files.js';
import { ConfigError } from '../yaml/problems.js';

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

/** Where `init` and `import` write. `hint` is for when a file is there already. */
export async function newConfigPath(configPath: string | undefined, hint: string): Promise<string> {
  const file = namedConfig(configPath) ?? resolve('certs.yaml');
  await refuseExisting(file, hint);
  return file;
}

/** Loads a config that is not yet written, so its errors come without file and line. */
export async function loadDraft(text: string, file: string, context: Context): Promise<Config> {
  try {
    return await parseConfig(Buffer.from(text), file, context);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    const messages = error.problems.map(({ message }) => message);
    throw new UsageError('bad-usage', messages.join('; '), { cause: error });
  }
}
