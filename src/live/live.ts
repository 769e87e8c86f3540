import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { CertkeepError } from '../system/errors.js';
import { fsync } from '../system/files.js';
import type { Ownership } from '../system/users.js';
import { checkPair } from '../x509/pair.js';
import type { Pair } from '../x509/types.js';
import { HeldDirectory, lstatIfExists, unlessAbsent } from './directory.js';
import { probe } from './file-system.js';
import { discardGenerations, mayDiscard, SET_ASIDE } from './keys.js';
import {
  nextGenerationName,
  removeGeneration,
  type LiveSettings,
  writeGeneration,
  CURRENT,
  currentGeneration,
  DIRECTORY_MODE,
  FILE_MODE,
  GENERATION_MODE,
  generationNumber,
  hasMode,
  hasOwner,
  isOurLink,
  LIVE_FILES,
} from './layout.js';
import { readHeld } from './read.js';

export { readLive, type Live } from './read.js';

const NEW_LINK = '.new-link';

/**
 * Makes `pair` the live one with a single rename. `beforeSwitch` runs once the new files are on
 * disk; if it throws, the old pair stays. The caller holds the certificate's lock.
 */
export async function installPair(
  cert: LiveSettings,
  pair: Pair,
  ownership: Ownership,
  beforeSwitch?: () => Promise<void>,
): Promise<void> {
  checkPair(pair);
  const live = await openOrCreate(cert.directory);
  await live.use(async () => {
    putRight(live.fd, DIRECTORY_MODE, cert, ownership);
    removeAbandoned(live, pair);
    await takeOver(live, ownership);
    const earlier = currentGeneration(live);
    const generation = await writeGeneration(live, pair, ownership);
    try {
      await beforeSwitch?.();
      setLink(live, CURRENT, generation);
    } catch (error) {
      removeGeneration(live, generation);
      throw error;
    }
    await fsync(live.fd);
    discardGenerations(live, pair, (name) => name !== generation && name !== earlier);
  });
}

/** As `probe`, in the certificate's directory. The caller holds the certificate's lock. */
export async function probeLive(cert: LiveSettings, ownership: Ownership) {
  return (await openOrCreate(cert.directory)).useSync((live) => probe(live, ownership));
}

function openOrCreate(directory: string): Promise<HeldDirectory> {
  return HeldDirectory.walk(dirname(directory), { create: true }).use(async (stateDir) => {
    if (stateDir.makeChild(basename(directory), 0o700)) await fsync(stateDir.fd);
    return stateDir.child(basename(directory));
  });
}

/** Done first, because on a full disk it is what makes room. */
function removeAbandoned(live: HeldDirectory, next: Pair): void {
  const current = generationNumber(currentGeneration(live) ?? '');
  if (current === undefined || !LIVE_FILES.every((name) => isOurLink(live, name))) return;
  discardGenerations(live, next, (_, number) => number > current);
}

/**
 * Turns whatever stands at the five names into our links. Names change one at a time, so the pair
 * that they show now is first made the current generation: no rename changes what is read.
 */
async function takeOver(live: HeldDirectory, ownership: Ownership): Promise<void> {
  // A restore that dereferenced links leaves a directory here, which no rename can replace.
  const flattened = lstatIfExists(live.at(CURRENT))?.isDirectory();
  if (!flattened && LIVE_FILES.every((name) => isOurLink(live, name))) return;
  const shown = readHeld(live);
  const bridge = shown && (await writeGeneration(live, shown.pair, ownership));
  setAside(live, shown?.served ? shown.pair : undefined);
  if (flattened) {
    if (bridge) for (const name of LIVE_FILES) setLink(live, name, `${bridge}/${name}`);
    await fsync(live.fd);
    fs.renameSync(live.at(CURRENT), live.at(nextGenerationName(live)));
  }
  if (bridge) {
    setLink(live, CURRENT, bridge);
    await fsync(live.fd);
  }
  for (const name of LIVE_FILES) {
    if (isOurLink(live, name)) continue;
    // Docker makes an empty directory where a file that it should mount is missing.
    if (lstatIfExists(live.at(name))?.isDirectory()) fs.rmdirSync(live.at(name));
    setLink(live, name, `${CURRENT}/${name}`);
  }
}

/** Plain files that are not the pair on show may still hold someone's only copy of a key. */
function setAside(live: HeldDirectory, shown: Pair | undefined): void {
  const suffix = SET_ASIDE + randomBytes(4).toString('hex');
  for (const name of LIVE_FILES) {
    if (!lstatIfExists(live.at(name))?.isFile()) continue;
    if (shown && mayDiscard([live.read(name)?.data.toString() ?? ''], shown)) continue;
    fs.renameSync(live.at(name), live.at(name + suffix));
  }
}

function setLink(live: HeldDirectory, name: string, target: string): void {
  if (lstatIfExists(live.at(NEW_LINK))) fs.unlinkSync(live.at(NEW_LINK));
  fs.symlinkSync(target, live.at(NEW_LINK));
  fs.renameSync(live.at(NEW_LINK), live.at(name));
}

/** Whether the directory, its current generation and the files have the right owner and modes. */
export function liveIsInOrder(cert: LiveSettings, ownership: Ownership): boolean {
  const isRight = (path: string, mode: number): boolean => {
    const stats = unlessAbsent(() => lstatIfExists(path));
    return stats !== undefined && hasOwner(stats, ownership) && hasMode(stats, mode, cert);
  };
  const generation = `${cert.directory}/${CURRENT}`;
  return (
    isRight(cert.directory, DIRECTORY_MODE) &&
    isRight(`${generation}/.`, GENERATION_MODE) &&
    LIVE_FILES.every((name) => isRight(`${generation}/${name}`, FILE_MODE))
  );
}

/** Puts owner and modes right in place, in the earlier generation too, and keeps ACLs. */
export async function repairLive(cert: LiveSettings, ownership: Ownership): Promise<void> {
  await HeldDirectory.open(cert.directory).use(async (live) => {
    putRight(live.fd, DIRECTORY_MODE, cert, ownership);
    for (const name of live.list().filter((entry) => generationNumber(entry) !== undefined)) {
      unlessAbsent(() => live.child(name))?.useSync((generation) => {
        repairGeneration(generation, cert, ownership);
      });
    }
    await fsync(live.fd);
  });
}

function repairGeneration(generation: HeldDirectory, cert: LiveSettings, owner: Ownership): void {
  putRight(generation.fd, GENERATION_MODE, cert, owner);
  for (const name of LIVE_FILES) {
    const fd = unlessAbsent(() => generation.openFile(name));
    if (fd === undefined) continue;
    try {
      const stats = fs.fstatSync(fd);
      if (stats.nlink > 1 && stats.uid !== owner.uid) {
        const message = `${generation.path}/${name} is a hard link to a file of another user`;
        throw new CertkeepError('unsafe-link', message, { hint: 'Replace it with a copy.' });
      }
      if (stats.isFile()) putRight(fd, FILE_MODE, cert, owner);
    } finally {
      fs.closeSync(fd);
    }
  }
}

function putRight(fd: number, mode: number, cert: LiveSettings, ownership: Ownership): void {
  const stats = fs.fstatSync(fd);
  if (!hasOwner(stats, ownership)) fs.fchownSync(fd, ownership.uid, ownership.gid);
  if (!hasMode(stats, mode, cert)) fs.fchmodSync(fd, mode);
}
