import { arrangeChain, checkPair } from '../x509/pair.js';
import type { CertFacts, Pair } from '../x509/types.js';
import { HeldDirectory, isTrusted, unlessAbsent } from './directory.js';
import { currentGeneration, filesOf, isOurLink, LIVE_FILES, type LiveFile } from './layout.js';

export interface Live {
  pair: Pair;
  facts: CertFacts;
  /** False if the files are not our links or disagree with each other, and so need installing. */
  managed: boolean;
  /** False if `key.pem` and `fullchain.pem` do not show the pair, which was found behind them. */
  served: boolean;
}

type Found = Pick<Live, 'pair' | 'facts'>;
type Texts = Partial<Record<LiveFile, string>>;

/** The matching pair in a certificate's directory, if there is one. */
export function readLive(directory: string): Live | undefined {
  return unlessAbsent(() => HeldDirectory.open(directory))?.useSync(readHeld);
}

export function readHeld(live: HeldDirectory): Live | undefined {
  const generation = currentGeneration(live);
  const stored = readGeneration(live, generation);
  const foreign = LIVE_FILES.filter((name) => generation === undefined || !isOurLink(live, name));
  // What services see comes first: someone may have put a newer pair over our links.
  const visible = { ...stored };
  for (const name of foreign) visible[name] = readForeign(live, name);
  const shown = matchingPair(visible);
  if (shown) {
    const managed = foreign.length === 0 && isConsistent(stored, shown.pair);
    return { ...shown, managed, served: true };
  }
  // Two renewals in quick succession can remove a generation from under a reader.
  if (currentGeneration(live) !== generation) return readHeld(live);
  const kept = matchingPair(stored) ?? pairInFull(stored);
  return kept && { ...kept, managed: false, served: false };
}

function readGeneration(live: HeldDirectory, name: string | undefined): Texts {
  const texts: Texts = {};
  if (name === undefined) return texts;
  unlessAbsent(() => live.child(name))?.useSync((generation) => {
    for (const file of LIVE_FILES) texts[file] = generation.read(file)?.data.toString();
  });
  return texts;
}

/**
 * An adopted key is handed to the directory's owner. A link of theirs must therefore lead to a file
 * of theirs, or they could name any key on the host and have root copy it for them.
 */
function readForeign(live: HeldDirectory, name: LiveFile): string | undefined {
  const plain = live.read(name);
  if (plain) return plain.data.toString();
  const linked = live.read(name, true);
  const { uid } = live.stat();
  return isTrusted(uid) || linked?.stats.uid === uid ? linked?.data.toString() : undefined;
}

function matchingPair(texts: Texts): Found | undefined {
  const { 'key.pem': keyPem, 'fullchain.pem': fullchainPem } = texts;
  if (!keyPem || !fullchainPem) return undefined;
  // A chain put together by hand often has a certificate twice or out of order. Servers accept that,
  // so it is no reason to put a placeholder in its place.
  for (const arrange of [(pem: string) => pem, arrangeChain]) {
    try {
      const pair = { keyPem, fullchainPem: arrange(fullchainPem) };
      return { pair, facts: checkPair(pair) };
    } catch {
      continue;
    }
  }
  return undefined;
}

/** A write through `key.pem` or `fullchain.pem` leaves this second copy, which saves an order. */
function pairInFull({ 'full.pem': full = '' }: Texts): Found | undefined {
  const start = full.indexOf('-----BEGIN CERTIFICATE-----');
  if (start < 0) return undefined;
  return matchingPair({ 'key.pem': full.slice(0, start), 'fullchain.pem': full.slice(start) });
}

function isConsistent(texts: Texts, pair: Pair): boolean {
  const wanted = filesOf(pair);
  return LIVE_FILES.every((name) => texts[name] === wanted[name]);
}
