import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { fsync } from '../system/files.js';
import { HeldDirectory, lstatIfExists, unlessAbsent } from './directory.js';
import { SET_ASIDE } from './keys.js';
import { CURRENT, generationNumber, LIVE_FILES, removeGeneration } from './layout.js';

const isOurs = (name: string): boolean =>
  LIVE_FILES.some((file) => name === file || name.startsWith(file + SET_ASIDE));

/**
 * Deletes a certificate's files, and their directory once it is empty: the one way past
 * `mayDiscard`, for a person who asks for it. Resolves with the names that are left, such as what a
 * hook put there. The caller holds the certificate's lock.
 */
export async function purgeLive(directory: string): Promise<string[]> {
  const stateDir = unlessAbsent(() => HeldDirectory.walk(dirname(directory), { create: false }));
  const name = basename(directory);
  const purge = async (parent: HeldDirectory): Promise<string[]> => {
    if (!lstatIfExists(parent.at(name))) return [];
    const left = parent.child(name).useSync((live) => {
      for (const file of live.list()) {
        if (file === CURRENT || generationNumber(file) !== undefined) removeGeneration(live, file);
        else if (isOurs(file) && !lstatIfExists(live.at(file))?.isDirectory())
          fs.unlinkSync(live.at(file));
      }
      return live.list();
    });
    if (left.length === 0) fs.rmdirSync(parent.at(name));
    await fsync(parent.fd);
    return left;
  };
  return (await stateDir?.use(purge)) ?? [];
}
