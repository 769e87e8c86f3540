import type { CertSettings } from '../config/settings.js';
import type { CaRecords } from '../state/cas.js';
import { hooksDigest } from '../state/digests.js';
import type { CertRecord, HostRecord, Issued, Revocation } from '../state/records.js';
import { DAY, HOUR } from '../system/time.js';
import { sameNames } from '../x509/names.js';
import type { CertFacts } from '../x509/types.js';
import { expiryOf, renewalTime, replacementTime, urgentAt } from './due.js';
import { answersTo, atEachCa, chooseTarget, holdsOf, namesLeftOut } from './target.js';
import type { Choice, Hold, Situation } from './target.js';

export type CertState = 'missing' | 'placeholder' | 'valid' | 'due' | 'expired' | 'revoked';

export interface PlanOptions {
  /** `issue` tries at once until three failures, and always retries hooks; `daemon` backs off. */
  mode: 'issue' | 'daemon';
  force?: boolean;
  /** Order now with a new key, even with `reuseKey`. */
  regenerate?: boolean;
  /** `regenerate` lapses if another run, such as the daemon, has replaced the revoked certificate. */
  whileRevoked?: boolean;
}

/** All that a plan is made from. */
export interface State {
  /** Of the matching pair on disk, if there is one. */
  facts: CertFacts | undefined;
  record: CertRecord;
  host: HostRecord;
  cas?: CaRecords | undefined;
  /** The key that `csr` is for. */
  csrKeyId?: string | undefined;
  /** Of the settings and credentials; read only after a failure. */
  attemptDigest?: string | undefined;
  /** Newer settings than these have ordered it, so these are no reason for an order. */
  superseded?: boolean | undefined;
}

export interface Need {
  cause: 'first' | 'settings' | 'asked' | 'revoked' | 'due' | 'names';
  reason: string;
  /** Even with `reuseKey`. */
  newKey: boolean;
  /** The CA has revoked the certificate, or announces that by its renewal window. */
  withdrawn?: boolean;
}

export interface Plan {
  state: CertState;
  placeholder: boolean;
  /** A real pair that something else put there. */
  adopt: boolean;
  /** Why an order is needed, whether or not it may be placed now. */
  need: Need | undefined;
  order: boolean;
  /** The settings to order with: another CA's, or with fewer names, if it has come to that. */
  target: CertSettings;
  /** The order goes on with the round that the last failure was part of. */
  followsUp: boolean;
  /** The end of the back-off or `Retry-After` that stands before the next order. */
  retryAt: number | undefined;
  /** Whether or not an order is needed. */
  holds: Hold[];
  renewAt: number | undefined;
  checkWindow: boolean;
  checkCrl: boolean;
  /** Challenge answers were left up. */
  cleanUp: boolean;
  deploy: boolean;
  /** A pending revocation is to be tried again. */
  revoke: boolean;
  nextRunAt: number;
}

/** How many failures in a row `issue` tries through before it keeps to the back-off. */
const FREE_TRIES = 3;

export function isCompromised({ facts, record }: Pick<State, 'facts' | 'record'>): boolean {
  return facts !== undefined && record.compromisedKeyIds?.includes(facts.keyId) === true;
}

/** A pair with a compromised key counts as revoked, however the pair or that news came here. */
export function issuedOf(state: Pick<State, 'facts' | 'record'>): Issued | undefined {
  const { issued } = state.record;
  if (!issued || issued.fingerprint !== state.facts?.fingerprint) return undefined;
  if (!isCompromised(state)) return issued;
  return { ...issued, earlyStreak: 0, revokedAt: issued.revokedAt ?? issued.at };
}

function changedSetting(cert: CertSettings, state: State, facts: CertFacts): string | undefined {
  const issued = issuedOf(state);
  if (!namesLeftOut(cert, facts, issued)) return 'the names changed';
  if (cert.csr && state.csrKeyId !== facts.keyId) return 'the CSR changed';
  if (!cert.csr && cert.keyType !== facts.keyType) return 'the key type changed';
  const same = issued ? answersTo(issued, cert) : 'both';
  if (same === 'both') return undefined;
  return same === 'server' ? 'the profile changed' : 'the server changed';
}

/** Whether the settings ask for another certificate than the one that is there. */
export function wantsAnother(cert: CertSettings, state: State): boolean {
  const { facts } = state;
  return !facts || facts.selfSigned || changedSetting(cert, state, facts) !== undefined;
}

const FIRST: Need = { cause: 'first', reason: 'it has no certificate yet', newKey: true };

function needOf(
  cert: CertSettings,
  state: State,
  { facts, renewAt, now }: { facts: CertFacts; renewAt: number; now: number },
): Need | undefined {
  const issued = issuedOf(state);
  if (issued?.revokedAt !== undefined && renewAt <= now) {
    return { cause: 'revoked', reason: 'it was revoked', newKey: true, withdrawn: true };
  }
  const { urgent = false, explained = false } = issued?.window ?? {};
  // A CA that explains why it wants certificates replaced has a fault of its own, not in the key.
  const doubtsKey = !explained || state.record.failure?.error.code === 'csr-refused';
  const newKey = issued?.revokedAt !== undefined || (urgent && doubtsKey);
  const changed = state.superseded ? undefined : changedSetting(cert, state, facts);
  if (changed) return { cause: 'settings', reason: changed, newKey };
  if (facts.notAfter <= now) return { cause: 'due', reason: 'it has expired', newKey };
  if (expiryOf(facts) <= now) return { cause: 'due', reason: 'its issuer has expired', newKey };
  if (renewAt > now) {
    const isPartial = !state.superseded && namesLeftOut(cert, facts, issued)?.length;
    return isPartial ? { cause: 'names', reason: 'it lacks some names', newKey } : undefined;
  }
  if (!newKey && !urgent) return { cause: 'due', reason: 'it is due', newKey };
  return { cause: 'due', reason: 'the CA asks for a replacement', newKey, withdrawn: true };
}

/** Whether this run's `regenerate` still stands. */
export function asksForNewKey(state: Pick<State, 'facts' | 'record'>, options: PlanOptions) {
  if (!options.regenerate) return false;
  return (
    !options.whileRevoked || (issuedOf(state)?.revokedAt !== undefined && !state.record.staged)
  );
}

function askedNeed(state: State, options: PlanOptions, need: Need | undefined): Need | undefined {
  if (asksForNewKey(state, options) || state.record.regenerate) {
    return { cause: 'asked', reason: 'a new key was asked for', newKey: true };
  }
  const forced: Need = { cause: 'asked', reason: 'it was forced', newKey: false };
  return need ?? (options.force ? forced : undefined);
}

/** The latest failed order with these very settings and credentials, since the last success. */
export function lastAttempt({ failure, attempts = [] }: CertRecord, digest: string | undefined) {
  return failure && [failure, ...attempts].find((attempt) => attempt.digest === digest);
}

/** The last order failed only for a CA's outage, and that CA has issued a certificate since. */
export function isOutageOver({ record: { failure }, cas }: State): boolean {
  return failure?.waitsFor?.some((ca) => (cas?.[ca]?.backAt ?? 0) >= failure.error.at) ?? false;
}

/** 0 if there is no back-off, or these options override it. */
function backOffEnd(state: State, now: number, options: PlanOptions): number {
  const { record, attemptDigest } = state;
  const attempt = lastAttempt(record, attemptDigest);
  const excused =
    !attempt ||
    options.force ||
    options.regenerate ||
    (attempt === record.failure && isOutageOver(state)) ||
    // The clock has been set back since.
    (record.failure?.error.at ?? 0) > now ||
    (options.mode === 'issue' && attempt.count < FREE_TRIES);
  return excused ? 0 : attempt.retryAt;
}

export function situationOf(cert: CertSettings, state: State, now: number): Situation {
  const { record, cas } = state;
  const facts = state.facts?.selfSigned === false ? state.facts : undefined;
  return { cert, facts, issued: issuedOf(state), record, cas, now };
}

function nextOrder(situation: Situation, state: State, need: Need, options: PlanOptions): Choice {
  const end = backOffEnd(state, situation.now, options);
  const { failure } = state.record;
  const isInRound = end > situation.now && failure?.digest === state.attemptDigest;
  return chooseTarget(situation, {
    backOffEnd: end,
    failure: isInRound ? failure : undefined,
    onlyForMissingNames: need.cause === 'names',
  });
}

function stateOf(state: State, need: Need | undefined, now: number): CertState {
  if (!state.facts) return 'missing';
  if (state.facts.selfSigned) return 'placeholder';
  if (issuedOf(state)?.revokedAt !== undefined) return 'revoked';
  if (expiryOf(state.facts) <= now) return 'expired';
  return need ? 'due' : 'valid';
}

function renewAtOf(cert: CertSettings, state: State, facts: CertFacts, now: number): number {
  const issued = issuedOf(state);
  if (issued?.revokedAt !== undefined) return replacementTime(facts, issued, now);
  const due = renewalTime(cert, facts, issued, now);
  // Superseded settings renew only if the newer ones have not.
  return state.superseded ? Math.max(due, Math.floor(urgentAt(facts))) : due;
}

/** No check or hook is put off for over a day, so such a time dates from a clock that was wrong. */
function unlessStale(time: number | undefined, now: number): number | undefined {
  return time !== undefined && time > now + DAY + HOUR ? now : time;
}

/** When a pending revocation is next tried. `revoke` has just tried it when it regenerates. */
export function revocationTime(entry: Revocation, now: number, options: PlanOptions): number {
  const isFree = options.mode === 'issue' && !options.regenerate && entry.failures < FREE_TRIES;
  const waits = [isFree || options.force ? 0 : entry.retryAt, entry.heldUntil];
  return Math.max(...waits.map((time) => unlessStale(time, now) ?? 0));
}

/** When each piece of work that places no order is next due. */
function otherTimes(cert: CertSettings, state: State, now: number, options: PlanOptions) {
  const { mode } = options;
  const { revocations = [] } = state.record;
  const { facts, host } = state;
  const isReal = facts?.selfSigned === false;
  const issued = isReal && facts.notAfter > now ? issuedOf(state) : undefined;
  const watched = issued?.revokedAt === undefined ? issued : undefined;
  const { pending, leftovers } = host;
  const after = (backOff: number | undefined): number =>
    mode === 'issue' ? 0 : (unlessStale(backOff, now) ?? 0);
  const isMended = pending?.tried?.includes(hooksDigest(cert)) === false;
  const leftoversAt = leftovers ? after(leftovers.retryAt) : Infinity;
  return {
    windowAt: unlessStale(watched?.windowCheckAt, now) ?? Infinity,
    crlAt: unlessStale(watched?.crlCheckAt, now) ?? Infinity,
    revokeAt: Math.min(...revocations.map((entry) => revocationTime(entry, now, options))),
    cleanUpAt: state.record.order?.challenges.length ? 0 : leftoversAt,
    deployAt: isReal && pending ? after(isMended ? 0 : pending.retryAt) : Infinity,
  };
}

/** What a certificate needs, and why. It reads nothing and changes nothing. */
export function plan(
  cert: CertSettings,
  state: State,
  now: number,
  options: PlanOptions = { mode: 'daemon' },
): Plan {
  const { facts } = state;
  const real = facts?.selfSigned === false ? facts : undefined;
  const renewAt = real && renewAtOf(cert, state, real, now);
  const first = state.superseded ? undefined : FIRST;
  const ownNeed =
    real && renewAt !== undefined ? needOf(cert, state, { facts: real, renewAt, now }) : first;
  const need = askedNeed(state, options, ownNeed);
  const situation = situationOf(cert, state, now);
  const choice = need && nextOrder(situation, state, need, options);
  const held = choice?.at ?? 0;
  const { windowAt, crlAt, cleanUpAt, deployAt, revokeAt } = otherTimes(cert, state, now, options);
  const orderAt = need ? held : (renewAt ?? Infinity);
  const isForOtherNames = ({ domains }: CertFacts): boolean =>
    !state.superseded && !sameNames(cert.domains, domains);
  return {
    state: stateOf(state, need, now),
    placeholder: !facts || (!real && (isForOtherNames(facts) || facts.notAfter <= now)),
    adopt: real !== undefined && !issuedOf(state),
    need,
    order: need !== undefined && held <= now,
    target: choice?.target ?? cert,
    followsUp: choice?.followsUp ?? false,
    retryAt: held > now ? held : undefined,
    holds: atEachCa(cert).flatMap((target) => holdsOf(target, situation)),
    renewAt,
    checkWindow: windowAt <= now,
    checkCrl: crlAt <= now,
    cleanUp: cleanUpAt <= now,
    deploy: deployAt <= now,
    revoke: revokeAt <= now,
    nextRunAt: Math.max(now, Math.min(orderAt, windowAt, crlAt, cleanUpAt, deployAt, revokeAt)),
  };
}
