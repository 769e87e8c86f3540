import { isDeepStrictEqual } from 'node:util';
import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { answersTo, namesLeftOut } from '../plan/target.js';
import { namesDigest } from '../state/digests.js';
import { barredOf, CertRecord } from '../state/records.js';
import { readFacts } from '../x509/pair.js';
import type { Holding } from './cluster.js';
import type { Note } from './notes.js';

const { staged, failure, hold } = CertRecord.entries;

/** The fields of a record that are the same on all hosts: any that has no rule of its own below. */
const Common = v.omit(CertRecord, ['issued', 'staged', 'failure', 'attempts', 'hold']);
type Common = v.InferOutput<typeof Common>;

function commonOf(record: Common): Common {
  return Object.fromEntries(
    Object.keys(Common.entries).map((key) => [key, record[key as keyof Common]]),
  );
}

/** One certificate in the shared store. Lists have their newest entry first. */
export const SharedCert = v.object({
  current: staged,
  /** Fingerprints of earlier certificates: what is newer is known without comparing clocks. */
  replaced: v.array(v.string()),
  /** Digests of the settings that `current` was ordered with, and then those of earlier ones. */
  settings: v.array(v.string()),
  /** One per digest of settings, so that hosts that disagree do not clear each other's back-off. */
  failures: v.array(v.unwrap(failure)),
  holds: v.array(v.unwrap(hold)),
  ...Common.entries,
});
export type SharedCert = v.InferOutput<typeof SharedCert>;

export const NOTHING_SHARED: SharedCert = { replaced: [], settings: [], failures: [], holds: [] };

const HISTORY = 20;

type History = NonNullable<Note['history']>;

/** This host's side of a certificate. */
export interface Viewpoint {
  cert: CertSettings;
  /** The digest of its settings. */
  settings: string;
  /** Hosts share a back-off if they have the same of this. By default it is `settings`. */
  backOff?: string;
  superseded: boolean;
}

function withNewest(list: string[], entry: string): string[] {
  return [...new Set([entry, ...list])].slice(0, HISTORY);
}

function withEntry<T extends { digest: string }>(list: T[], digest: string, entry?: T): T[] {
  const others = list.filter((other) => other.digest !== digest);
  if (!entry) return others;
  const own = { ...entry, digest };
  if (others.length === list.length) return [own, ...list].slice(0, HISTORY);
  return list.map((other) => (other.digest === digest ? own : other));
}

/**
 * Settings that the hosts have moved on from are no reason to order, unless this host has just
 * been changed back to them. `settled` is what it had when it last agreed or gave way.
 */
export function isSuperseded(shared: SharedCert, settings: string, settled = settings): boolean {
  return shared.settings.indexOf(settings) > 0 && settled === settings;
}

function recordedPair({ record, pair, fingerprint }: Holding): SharedCert['current'] {
  const { issued } = record;
  const live = pair && issued && issued.fingerprint === fingerprint ? { pair, issued } : undefined;
  return record.staged ?? live;
}

/** The shared record once this host's record has been written into it. */
export function toShared(shared: SharedCert, holding: Holding, view: Viewpoint): SharedCert {
  const { record } = holding;
  const current = recordedPair(holding) ?? shared.current;
  const before = shared.current?.issued.fingerprint;
  const isNew = current?.issued.fingerprint !== before;
  return {
    ...shared,
    ...commonOf(record),
    current,
    replaced: isNew && before ? withNewest(shared.replaced, before) : shared.replaced,
    settings: isNew ? withNewest(shared.settings, view.settings) : shared.settings,
    failures: withEntry(shared.failures, view.backOff ?? view.settings, record.failure),
    holds: withEntry(shared.holds, namesDigest(view.cert), record.hold),
  };
}

function hasGoneBack(shared: SharedCert, writtenAt: number | undefined, history: History): boolean {
  const stored = shared.current?.issued.fingerprint;
  if (stored === history.current) return (writtenAt ?? Infinity) < (history.at ?? 0);
  if (history.current === undefined || shared.replaced.includes(history.current)) return false;
  return stored === undefined || history.replaced.includes(stored);
}

/**
 * The records as this host last saw them, if the store has since lost its own or gone back in time.
 * An unfinished order or a `regenerate` from before would cost an order, and so goes.
 */
export function givenBack(
  { shared, writtenAt }: { shared: SharedCert; writtenAt: number | undefined },
  holding: Holding,
  history: History | undefined,
) {
  const current = recordedPair(holding);
  if (!history || current?.issued.fingerprint !== history.current) return undefined;
  if (!hasGoneBack(shared, writtenAt, history)) return undefined;
  const { replaced, settings } = history;
  const record = { ...holding.record, compromisedKeyIds: barredOf(shared, holding.record) };
  return { record, shared: { ...shared, current, replaced, settings } };
}

/** True after a restore from backup, or when something else has put a certificate on this host. */
function hasBetterPair(shared: SharedCert, holding: Holding, view: Viewpoint): boolean {
  const own = recordedPair(holding);
  const pair = own?.pair ?? (holding.fingerprint === undefined ? undefined : holding.pair);
  if (!pair || view.superseded || !shared.current) return false;
  const facts = readFacts(pair.fullchainPem);
  return (
    !shared.replaced.includes(facts.fingerprint) &&
    !shared.compromisedKeyIds?.includes(facts.keyId) &&
    (!own || answersTo(own.issued, view.cert) !== undefined) &&
    namesLeftOut(view.cert, facts, own?.issued) !== undefined &&
    facts.notBefore > readFacts(shared.current.pair.fullchainPem).notBefore
  );
}

function pairToKeep(
  shared: SharedCert,
  holding: Holding,
  view: Viewpoint,
): Pick<CertRecord, 'issued' | 'staged'> {
  const { current } = shared;
  const { issued, staged } = holding.record;
  if (!current || hasBetterPair(shared, holding, view)) return { issued, staged };
  if (current.issued.fingerprint !== holding.fingerprint) return { issued, staged: current };
  const revokedAt = issued?.fingerprint === holding.fingerprint ? issued.revokedAt : undefined;
  return { issued: { ...current.issued, revokedAt: current.issued.revokedAt ?? revokedAt } };
}

/** The record that this host should keep. Its `failure` still has the shared digest. */
export function toLocal(shared: SharedCert, holding: Holding, view: Viewpoint): CertRecord {
  const failure = shared.failures.find(({ digest }) => digest === (view.backOff ?? view.settings));
  return {
    ...pairToKeep(shared, holding, view),
    ...commonOf(shared),
    failure,
    attempts: failure && holding.record.attempts,
    hold: shared.holds.find(({ digest }) => digest === namesDigest(view.cert)),
    compromisedKeyIds: barredOf(shared, holding.record),
  };
}

/** Equal as stored: whatever the order of their keys, and whichever are undefined. */
export function sameJson(one: unknown, other: unknown): boolean {
  return isDeepStrictEqual(JSON.parse(JSON.stringify([one])), JSON.parse(JSON.stringify([other])));
}
