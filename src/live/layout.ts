import * as fs from 'node:fs';
import type { Stats } from 'node:fs';
import type { CertSettings } from '../config/settings.js';
import { fsync, writeNewFile } from '../system/files.js';
import { finishAll } from '../system/retry.js';
import type { Ownership } from '../system/users.js';
import { splitChain } from '../x509/pair.js';
import type { Pair } from '../x509/types.js';
import { type HeldDirectory, lstatIfExists } from './directory.js';

export const LIVE_FILES = [
  'key.pem',
  'fullchain.pem',
  'chain.pem',
  'cert.pem',
  'full.pem',
] as const;
export type LiveFile = (typeof LIVE_FILES)[number];

/** All of a certificate's settings that its live directory depends on. */
export type LiveSettings = Pick<CertSettings, 'directory' | 'postRun'>;

export const CURRENT = '.current';
export const DIRECTORY_MODE = 0o750;
export const GENERATION_MODE = 0o755;
export const FILE_MODE = 0o640;

/** Each form in which a pair is handed to a service. */
export function partsOf(pair: Pair) {
  const [leaf = '', ...issuers] = splitChain(pair.fullchainPem);
  const key = pair.keyPem.endsWith('\n') ? pair.keyPem : `${pair.keyPem}\n`;
  // Servers refuse an empty chain file, so a certificate that stands alone is its own chain.
  const chain = issuers.length > 0 ? issuers.join('') : leaf;
  // Put together anew, because an adopted file may hold a key among its certificates.
  const fullchain = leaf + issuers.join('');
  return { key, leaf, chain, fullchain, full: key + fullchain };
}

export function filesOf(pair: Pair): Record<LiveFile, string> {
  const { key, chain, fullchain, full } = partsOf(pair);
  return {
    'key.pem': key,
    'fullchain.pem': fullchain,
    'chain.pem': chain,
    'cert.pem': fullchain,
    'full.pem': full,
  };
}

/** Generations count up, so one above the current one is known never to have gone live. */
export function generationNumber(name: string): number | undefined {
  const digits = /^\.gen-(\d{1,15})$/.exec(name)?.[1];
  return digits === undefined ? undefined : Number(digits);
}

export function currentGeneration(live: HeldDirectory): string | undefined {
  const target = live.linkTarget(CURRENT);
  return target !== undefined && generationNumber(target) !== undefined ? target : undefined;
}

export function isOurLink(live: HeldDirectory, name: LiveFile): boolean {
  return live.linkTarget(name) === `${CURRENT}/${name}`;
}

export function hasOwner(stats: Stats, { uid, gid }: Ownership): boolean {
  return stats.uid === uid && stats.gid === gid;
}

/**
 * On a file with an ACL the group bits show the ACL's mask, and a chmod would narrow it. So where
 * a `postRun` may have called setfacl, extra group bits are not drift.
 */
export function hasMode(stats: Stats, mode: number, cert: LiveSettings): boolean {
  const tolerated = cert.postRun === undefined ? 0 : 0o070 & ~mode;
  return (stats.mode & 0o777 & ~tolerated) === (mode & 0o777);
}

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
