import type { CertSettings } from '../config/settings.js';
import { namesDigest } from '../state/digests.js';
import { storeError, type CertRecord, type Issued } from '../state/records.js';
import type { CertkeepError } from '../system/errors.js';
import { HOUR } from '../system/time.js';
import type { CertFacts } from '../x509/types.js';
import { orderPause } from './backoff.js';
import { earliestRoutine, lifetimeOf } from './due.js';
import { issuedOf, lastAttempt, type Need, type State } from './plan.js';

/** The code of an order that the CA completed with a certificate that cannot be used. */
export const UNUSABLE = 'bad-certificate';

const ATTEMPTS_REMEMBERED = 4;

interface Arrival {
  facts: CertFacts;
  hasCrl: boolean;
  now: number;
}

export function adopted(cert: CertSettings, { facts, hasCrl, now }: Arrival): Issued {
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

export function issuedAfter(
  cert: CertSettings,
  before: State,
  need: Need,
  arrival: Arrival,
): Issued {
  const { facts, hasCrl, now } = arrival;
  const last = issuedOf(before);
  const early =
    (need.cause === 'due' || need.cause === 'revoked') &&
    before.facts !== undefined &&
    now < earliestRoutine(before.facts, last);
  // A replacement held back to the earliest routine moment keeps the streak: the CA is still asking.
  const stillAsking = need.cause === 'revoked' || (need.cause === 'due' && last?.window?.urgent);
  const streak = last?.earlyStreak ?? 0;
  return {
    ...adopted(cert, arrival),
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
}

export function afterFailure(cert: CertSettings, state: State, failure: Failure): CertRecord {
  const { error, holdUntil, attemptDigest, now, random } = failure;
  const count = (lastAttempt(state.record, attemptDigest)?.count ?? 0) + 1;
  const current = state.facts?.selfSigned === false ? state.facts : undefined;
  const pause = orderPause({ count, current, caIssued: error.code === UNUSABLE, random }, now);
  const attempt = { count, retryAt: Math.round(now + pause), digest: attemptDigest };
  const others = (state.record.attempts ?? []).filter(({ digest }) => digest !== attemptDigest);
  return {
    ...state.record,
    failure: { ...attempt, error: storeError(error, now) },
    attempts: [{ ...attempt, inputs: failure.inputs }, ...others].slice(0, ATTEMPTS_REMEMBERED),
    hold: holdUntil === undefined ? undefined : { until: holdUntil, digest: namesDigest(cert) },
  };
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
