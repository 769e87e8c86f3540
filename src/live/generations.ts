import * as fs from 'node:fs';
import { fsync, writeNewFile } from '../system/files.js';
import { finishAll } from '../system/retry.js';
import type { Ownership } from '../system/users.js';
import type { Pair } from '../x509/types.js';
import { type HeldDirectory, lstatIfExists } from './directory.js';
import { FILE_MODE, filesOf, GENERATION_MODE, generationNumber } from './layout.js';

export function nextGenerationName(live: HeldDirectory): string {
  const last = live.list().reduce((max, name) => Math.max(max, generationNumber(name) ?? 0), 0);
  return `.gen-${String(last + 1)}`;
}

/** Writes and fsyncs a generation that nothing points to yet, and resolves with its name. */
export async function writeGeneration(
  live: HeldDirectory,
  pair: Pair,
  ownership: Ownership,
): Promise<string> {
  const name = nextGenerationName(live);
  fs.mkdirSync(live.at(name), 0o700);
  try {
    await live.child(name).use((generation) => fill(generation, pair, ownership));
    await fsync(live.fd);
  } catch (error) {
    removeGeneration(live, name);
    throw error;
  }
  return name;
}

async function fill(generation: HeldDirectory, pair: Pair, owner: Ownership): Promise<void> {
  // Side by side they share one journal commit. All must end before the directory is closed.
  await finishAll(
    Object.entries(filesOf(pair)).map(([name, text]) =>
      writeNewFile(generation.at(name), text, { mode: FILE_MODE, ...owner }),
    ),
  );
  fs.fchmodSync(generation.fd, GENERATION_MODE);
  fs.fchownSync(generation.fd, owner.uid, owner.gid);
  await fsync(generation.fd);
}

/** Not recursive, since a recursive removal can be led astray by the directory's owner. */
export function removeGeneration(live: HeldDirectory, name: string): void {
  try {
    if (!lstatIfExists(live.at(name))?.isDirectory()) {
      fs.unlinkSync(live.at(name));
      return;
    }
    live.child(name).useSync((generation) => {
      for (const file of generation.list()) fs.unlinkSync(generation.at(file));
    });
    fs.rmdirSync(live.at(name));
  } catch {
    // A leftover harms nothing, and the next installation tries again.
  }
}

export function removeGenerations(
  live: HeldDirectory,
  isUnwanted: (name: string, number: number) => boolean,
): void {
  for (const name of live.list()) {
    const number = generationNumber(name);
    if (number !== undefined && isUnwanted(name, number)) removeGeneration(live, name);
  }
}
