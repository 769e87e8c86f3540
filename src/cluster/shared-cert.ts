import { isDeepStrictEqual } from 'node:util';
import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { answersTo, namesLeftOut } from '../plan/target.js';
import { namesDigest } from '../state/digests.js';
import { CertRecord } from '../state/records.js';
import { readFacts } from '../x509/pair.js';
import type { Holding } from './cluster.js';

const { staged, order, failure, hold, regenerate, compromisedKeyIds } = CertRecord.entries;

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
  order,
  regenerate,
  compromisedKeyIds,
  revocations: CertRecord.entries.revocations,
});
export type SharedCert = v.InferOutput<typeof SharedCert>;

export const NOTHING_SHARED: SharedCert = { replaced: [], settings: [], failures: [], holds: [] };

const HISTORY = 20;

/** This host's side of a certificate. */
export interface Viewpoint {
  cert: CertSettings;
  /** The digest of its settings. */
  settings: string;
  outvoted: boolean;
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
export function isOutvoted(shared: SharedCert, settings: string, settled = settings): boolean {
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
    current,
    replaced: isNew && before ? withNewest(shared.replaced, before) : shared.replaced,
    settings: isNew ? withNewest(shared.settings, view.settings) : shared.settings,
    failures: withEntry(shared.failures, view.settings, record.failure),
    holds: withEntry(shared.holds, namesDigest(view.cert), record.hold),
    order: record.order,
    regenerate: record.regenerate,
    compromisedKeyIds: record.compromisedKeyIds,
    revocations: record.revocations,
  };
}

/** True after a restore from backup, or when something else has put a certificate on this host. */
function hasBetterPair(shared: SharedCert, holding: Holding, view: Viewpoint): boolean {
  const own = recordedPair(holding);
  const pair = own?.pair ?? (holding.fingerprint === undefined ? undefined : holding.pair);
  if (!pair || view.outvoted || !shared.current) return false;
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
  const barred = [shared, holding.record].flatMap((side) => side.compromisedKeyIds ?? []);
  const failure = shared.failures.find(({ digest }) => digest === view.settings);
  return {
    ...pairToKeep(shared, holding, view),
    order: shared.order,
    failure,
    attempts: failure && holding.record.attempts,
    hold: shared.holds.find(({ digest }) => digest === namesDigest(view.cert)),
    regenerate: shared.regenerate,
    revocations: shared.revocations,
    compromisedKeyIds: barred.length > 0 ? [...new Set(barred)] : undefined,
  };
}

/** Equal as stored: whatever the order of their keys, and whichever are undefined. */
export function sameJson(one: unknown, other: unknown): boolean {
  return isDeepStrictEqual(JSON.parse(JSON.stringify([one])), JSON.parse(JSON.stringify([other])));
}
