// The rule for key material in a live directory: a key stays for as long as a valid certificate
// needs it, that is, until a real pair that is at least as new is live. All that removes or
// replaces a key there asks `mayDiscard`, and `keptTexts` finds again what it has kept.
import { systemClock } from '../system/context.js';
import { MINUTE } from '../system/time.js';
import { checkPair, readFacts, splitChain } from '../x509/pair.js';
import type { CertFacts, Pair } from '../x509/types.js';
import { HeldDirectory, unlessAbsent } from './directory.js';
import { CURRENT, generationNumber, LIVE_FILES, removeGeneration } from './layout.js';

const KEY = /-----BEGIN ([A-Z ]*)PRIVATE KEY-----[^-]+-----END \1PRIVATE KEY-----\r?\n?/g;

export const SET_ASIDE = '.unusable-';

export function keysIn(text: string): string[] {
  return text.match(KEY) ?? [];
}

/** Whether two texts are the same key, however their lines are broken. */
export function sameKey(one: string, other: string): boolean {
  return one.replace(/\s/g, '') === other.replace(/\s/g, '');
}

function leafOf(text: string): CertFacts | [] {
  try {
    return readFacts(text);
  } catch {
    return [];
  }
}

/** Whether files that belong together may go, now that `live` is the pair in use. */
export function mayDiscard(texts: string[], live: Pair): boolean {
  if (texts.flatMap(keysIn).every((key) => sameKey(key, live.keyPem))) return true;
  const successor = readFacts(live.fullchainPem);
  const leaves = texts.flatMap(leafOf);
  const now = systemClock.now();
  const needed = leaves.filter(({ selfSigned, notAfter }) => !selfSigned && notAfter > now);
  // A key without its certificate may have one elsewhere, which a placeholder does not replace.
  if (successor.selfSigned) return leaves.length > 0 && needed.length === 0;
  return needed.every(({ notBefore }) => notBefore <= successor.notBefore + MINUTE);
}

/** The files that can hold a key or a leaf. No link is followed. */
function textsOf(live: HeldDirectory, generation: string): string[] {
  const names = LIVE_FILES.filter((name) => name !== 'chain.pem');
  const read = (held: HeldDirectory): string[] =>
    names.flatMap((name) => held.read(name)?.data.toString() ?? []);
  return unlessAbsent(() => live.child(generation))?.useSync(read) ?? [];
}

/** Removes those of the unwanted generations that `mayDiscard` allows. */
export function discardGenerations(
  live: HeldDirectory,
  inUse: Pair,
  isUnwanted: (name: string, number: number) => boolean,
): void {
  for (const name of live.list()) {
    const number = generationNumber(name);
    if (number === undefined || !isUnwanted(name, number)) continue;
    if (mayDiscard(textsOf(live, name), inUse)) removeGeneration(live, name);
  }
}

/** Every key and certificate file in a certificate's directory, whatever state its links are in. */
export function keptTexts(directory: string): string[] {
  const read = (live: HeldDirectory): string[] =>
    live.list().flatMap((name) => {
      if (name === CURRENT || generationNumber(name) !== undefined) return textsOf(live, name);
      const isOurs = LIVE_FILES.some((file) => name === file || name.startsWith(file + SET_ASIDE));
      return (isOurs && live.read(name)?.data.toString()) || [];
    });
  return [...new Set(unlessAbsent(() => HeldDirectory.open(directory))?.useSync(read))];
}

/** The real pairs that these texts make up between them, the newest first. */
export function pairsAmong(texts: string[]): { pair: Pair; facts: CertFacts }[] {
  const keys = [...new Set(texts.flatMap(keysIn))];
  const chains = [...new Set(texts.map((text) => splitChain(text).join('')))];
  const real = chains.filter((chain) => [leafOf(chain)].flat()[0]?.selfSigned === false);
  const pairs = real.flatMap((fullchainPem) =>
    keys.flatMap((keyPem) => {
      try {
        return { pair: { keyPem, fullchainPem }, facts: checkPair({ keyPem, fullchainPem }) };
      } catch {
        return [];
      }
    }),
  );
  // Of two files with one leaf, the longer has its whole chain.
  const length = ({ pair }: { pair: Pair }): number => pair.fullchainPem.length;
  return pairs.sort((a, b) => b.facts.notBefore - a.facts.notBefore || length(b) - length(a));
}
