import type { Stats } from 'node:fs';
import type { CertSettings } from '../config/settings.js';
import type { Ownership } from '../system/users.js';
import { splitChain } from '../x509/pair.js';
import type { Pair } from '../x509/types.js';
import type { HeldDirectory } from './directory.js';

export const LIVE_FILES = [
  'key.pem',
  'fullchain.pem',
  'chain.pem',
  'cert.pem',
  'full.pem',
] as const;
export type LiveFile = (typeof LIVE_FILES)[number];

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
export function hasMode(stats: Stats, mode: number, cert: CertSettings): boolean {
  const tolerated = cert.postRun === undefined ? 0 : 0o070 & ~mode;
  return (stats.mode & 0o777 & ~tolerated) === (mode & 0o777);
}
