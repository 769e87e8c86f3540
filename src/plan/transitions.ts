import type { CertSettings } from '../config/settings.js';
import { namesDigest } from '../state/digests.js';
import { storeError, type CertRecord, type Issued } from '../state/records.js';
import type { CertkeepError } from '../system/errors.js';
import { HOUR } from '../system/time.js';
import type { CertFacts } from '../x509/types.js';
import { orderPause } from './backoff.js';
import { earliestRoutine, lifetimeOf } from './due.js';
import { isOutageOver, issuedOf, lastAttempt, type Need, type State } from './plan.js';

/** The code of an order that the CA completed with a certificate that cannot be used. */
export const UNUSABLE = 'bad-certificate';

const ATTEMPTS_REMEMBERED = 4;

interface Arrival {
  facts: CertFacts;
  hasCrl: boolean;
  now: number;
}

function arrived(cert: CertSettings, { facts, hasCrl, now }: Arrival): Issued {
  return {
    fingerprint: facts.fingerprint,
    server: cert.ca.server,
    profile: cert.profile,
    at: facts.notBefore,
    earlyStreak: 0,
    windowCheckAt: now,
    crlCheckAt: hasCrl ? now : undefined,
  };
}

export function adopted(cert: CertSettings, arrival: Arrival): Issued {
  return { ...arrived(cert, arrival), presumed: true };
}

/** What changes once a fallback has shown that it knows an adopted certificate. */
export function issuedByFallback({ server, profile }: Issued, at: CertSettings): Partial<Issued> {
  const insteadOf = { server, profile };
  return { presumed: undefined, server: at.ca.server, profile: at.profile, insteadOf };
}

export function issuedAfter(
  cert: CertSettings,
  before: State,
  need: Need,
  arrival: Arrival & { target?: CertSettings },
): Issued {
  const { facts, hasCrl, now, target = cert } = arrival;
  const { server } = cert.ca;
  const missingNames = cert.domains.filter((name) => !target.domains.includes(name));
  const last = issuedOf(before);
  const early =
    (need.cause === 'due' || need.cause === 'revoked') &&
    before.facts !== undefined &&
    now < earliestRoutine(before.facts, last);
  // A replacement held back to the earliest routine moment keeps the streak: the CA is still asking.
  const stillAsking = need.cause === 'revoked' || (need.cause === 'due' && last?.window?.urgent);
  const streak = last?.earlyStreak ?? 0;
  const isCutShortAgain =
    facts.issuerNotAfter && facts.issuerNotAfter === before.facts?.issuerNotAfter;
  return {
    ...arrived(target, arrival),
    ...(target.ca.server !== server && { insteadOf: { server, profile: cert.profile } }),
    ...(missingNames.length > 0 && { missingNames }),
    ...(isCutShortAgain && { sameIssuer: (last?.sameIssuer ?? 0) + 1 }),
    preferredChain: target.preferredChain ?? '',
    at: now,
    earlyStreak: early ? streak + 1 : stillAsking ? streak : 0,
    crlCheckAt: hasCrl ? now + Math.min(HOUR, lifetimeOf(facts) / 10) : undefined,
  };
}

export interface Failure {
  error: CertkeepError;
  /** The CA's `Retry-After`. */
  holdUntil: number | undefined;
  attemptDigest: string;
  inputs?: string;
  now: number;
  random: number;
  /** What was ordered, if not the settings themselves. */
  target?: CertSettings;
  followsUp?: boolean;
  /** `ca`: it answers, but fails at this order. `challenge`: the answers could not be put up. */
  cause?: 'outage' | 'ca' | 'limit' | 'validation' | 'challenge' | undefined;
  failedNames?: string[] | undefined;
}

type Recorded = NonNullable<CertRecord['failure']>;

/** A CA may report only the first name that fails, so a subset's failures outlast the whole set's. */
function namesAfter(before: Recorded['names'] = [], failed: string[], isWhole: boolean) {
  const counted = [...new Set(failed)].map((name) => ({
    name,
    count: (before.find((one) => one.name === name)?.count ?? 0) + 1,
    ...(!isWhole && { masked: true }),
  }));
  const kept = before.filter(({ name, masked }) => !failed.includes(name) && (masked ?? !isWhole));
  return [...counted, ...kept];
}

/** Where the round stands after this failure. */
function roundAfter(cert: CertSettings, state: State, failure: Failure): Partial<Recorded> {
  const { error, cause, followsUp, now, target = cert } = failure;
  const { server } = target.ca;
  const last = state.record.failure;
  const before = last?.digest === failure.attemptDigest ? last : undefined;
  const { passed = [], waitsFor = [] } = (followsUp ? before : undefined) ?? {};
  // What one fallback refuses, for its CAA or its binding, the next may take.
  const isFallbacksOwn =
    server !== cert.ca.server && cause !== 'challenge' && error.code !== 'validation-failed';
  if (cause === 'outage' || cause === 'ca' || cause === 'limit' || isFallbacksOwn) {
    // An order that still fails when others succeed has an outage of its own, and must back off.
    const wasEarly = before !== undefined && before.retryAt > now && isOutageOver(state);
    return {
      next: 'fallback',
      passed: [...passed, server],
      waitsFor: cause === 'outage' && !wasEarly ? [...waitsFor, server] : waitsFor,
      names: before?.names,
    };
  }
  if (cause !== 'validation' || !cert.allowSubsetOfNames) return { passed, names: before?.names };
  const isWhole = target.domains.length === cert.domains.length;
  const names = namesAfter(before?.names, failure.failedNames ?? [], isWhole);
  return { passed, names, ...(isWhole && { next: 'subset' }) };
}

export function afterFailure(cert: CertSettings, state: State, failure: Failure): CertRecord {
  const { error, holdUntil, attemptDigest, now, random, target = cert } = failure;
  // A round counts as one failure, however many orders it has.
  const earlier = lastAttempt(state.record, attemptDigest)?.count ?? 0;
  const count = failure.followsUp ? Math.max(earlier, 1) : earlier + 1;
  const current = state.facts?.selfSigned === false ? state.facts : undefined;
  const failedTwice = failure.cause === 'validation' && target.domains.length < cert.domains.length;
  const caIssued = error.code === UNUSABLE;
  const pause = orderPause({ count, current, caIssued, failedTwice, random }, now);
  const attempt = { count, retryAt: Math.round(now + pause), digest: attemptDigest };
  const others = (state.record.attempts ?? []).filter(({ digest }) => digest !== attemptDigest);
  const digest = namesDigest(cert);
  const hold = holdUntil === undefined ? undefined : { until: holdUntil, digest };
  return {
    ...state.record,
    failure: { ...attempt, error: storeError(error, now), ...roundAfter(cert, state, failure) },
    attempts: [{ ...attempt, inputs: failure.inputs }, ...others].slice(0, ATTEMPTS_REMEMBERED),
    // The holds of other CAs and other names are in the CAs' records alone.
    hold: namesDigest(target) === digest ? hold : state.record.hold,
  };
}

/** What outlasts an order that succeeded: without all names, the whole set's back-off goes on. */
export function backOffAfter({ failure, attempts }: CertRecord, issued: Issued): CertRecord {
  if (!failure || !issued.missingNames) return {};
  const { count, retryAt, digest, error } = failure;
  const names = failure.names?.map(({ name, count }) => ({ name, count }));
  return { failure: { count, retryAt, digest, error, names }, attempts };
}

/** Answers that could not be removed are kept for the next run; the order itself is over. */
export function leftoversOf(order: CertRecord['order']): CertRecord['order'] {
  if (!order?.challenges.length) return undefined;
  return { digest: '', keyPem: '', challenges: order.challenges };
}

/** An unfinished order's key has lain on disk, and may have leaked with the one in use. */
export function wantingNewKey(record: CertRecord): CertRecord {
  return { ...record, regenerate: true, order: leftoversOf(record.order) };
}
