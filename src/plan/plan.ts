import type { CertSettings } from '../config/settings.js';
import type { CertState, JobOptions } from '../reconcile/engine-types.js';
import { namesDigest } from '../state/digests.js';
import type { CertRecord, HostRecord, Issued } from '../state/records.js';
import { DAY, HOUR } from '../system/time.js';
import { sameNames } from '../x509/names.js';
import type { CertFacts } from '../x509/types.js';
import { earliestOnRequest, renewalTime, urgentAt } from './due.js';

/** All that a plan is made from. */
export interface State {
  /** Of the matching pair on disk, if there is one. */
  facts: CertFacts | undefined;
  record: CertRecord;
  host: HostRecord;
  /** The key that `csr` is for. */
  csrKeyId?: string | undefined;
  /** Of the settings and credentials; read only after a failure. */
  attemptDigest?: string | undefined;
  /** Another host's newer settings for this certificate stand. */
  outvoted?: boolean | undefined;
}

export interface Need {
  cause: 'first' | 'settings' | 'asked' | 'revoked' | 'due';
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
  /** The end of the back-off or `Retry-After` that stands before the next order. */
  retryAt: number | undefined;
  renewAt: number | undefined;
  checkWindow: boolean;
  checkCrl: boolean;
  deploy: boolean;
  nextRunAt: number;
}

/** How many failures in a row `issue` tries through before it keeps to the back-off. */
const FREE_TRIES = 3;

export function issuedOf({ facts, record }: Pick<State, 'facts' | 'record'>): Issued | undefined {
  return record.issued?.fingerprint === facts?.fingerprint ? record.issued : undefined;
}

function changedSetting(cert: CertSettings, state: State, facts: CertFacts): string | undefined {
  if (!sameNames(cert.domains, facts.domains)) return 'the names changed';
  if (cert.csr && state.csrKeyId !== facts.keyId) return 'the CSR changed';
  if (!cert.csr && cert.keyType !== facts.keyType) return 'the key type changed';
  const issued = issuedOf(state);
  if (issued && issued.server !== cert.ca.server) return 'the server changed';
  if (issued && issued.profile !== cert.profile) return 'the profile changed';
  return undefined;
}

function needOf(
  cert: CertSettings,
  state: State,
  { facts, renewAt, now }: { facts: CertFacts; renewAt: number; now: number },
): Need | undefined {
  const issued = issuedOf(state);
  if (issued?.revokedAt !== undefined && renewAt <= now) {
    return { cause: 'revoked', reason: 'it was revoked', newKey: true, withdrawn: true };
  }
  const newKey = issued?.revokedAt !== undefined || issued?.window?.urgent === true;
  const changed = state.outvoted ? undefined : changedSetting(cert, state, facts);
  if (changed) return { cause: 'settings', reason: changed, newKey };
  if (facts.notAfter <= now) return { cause: 'due', reason: 'it has expired', newKey };
  if (renewAt > now) return undefined;
  if (!newKey) return { cause: 'due', reason: 'it is due', newKey };
  return { cause: 'due', reason: 'the CA asks for a replacement', newKey, withdrawn: true };
}

function askedNeed(state: State, options: JobOptions, need: Need | undefined): Need | undefined {
  if (options.regenerate || state.record.regenerate) {
    return { cause: 'asked', reason: 'a new key was asked for', newKey: true };
  }
  const forced: Need = { cause: 'asked', reason: 'it was forced', newKey: false };
  return need ?? (options.force ? forced : undefined);
}

/** The end of what holds an order back, for these options; 0 if nothing does. */
function heldUntil(cert: CertSettings, state: State, now: number, options: JobOptions): number {
  const { hold, failure } = state.record;
  // Under a clock that was days ahead, the CA's hour became as many days.
  const misdated = failure !== undefined && failure.error.at > now + DAY;
  const byCa = hold && hold.digest === namesDigest(cert) && !misdated ? hold.until : 0;
  const excused =
    !failure ||
    options.force ||
    options.regenerate ||
    failure.digest !== state.attemptDigest ||
    // The clock has been set back since.
    failure.error.at > now ||
    (options.mode === 'issue' && failure.count < FREE_TRIES);
  return Math.max(byCa, excused ? 0 : failure.retryAt);
}

function stateOf(state: State, need: Need | undefined, now: number): CertState {
  if (!state.facts) return 'missing';
  if (state.facts.selfSigned) return 'placeholder';
  if (issuedOf(state)?.revokedAt !== undefined) return 'revoked';
  if (state.facts.notAfter <= now) return 'expired';
  return need ? 'due' : 'valid';
}

function renewAtOf(cert: CertSettings, state: State, facts: CertFacts, now: number): number {
  const issued = issuedOf(state);
  if (issued?.revokedAt === undefined) {
    const due = renewalTime(cert, facts, issued, now);
    // A host with superseded settings renews only if the others have not.
    return state.outvoted ? Math.max(due, Math.floor(urgentAt(facts))) : due;
  }
  return Math.max(Math.min(issued.revokedAt, now), earliestOnRequest(facts, issued, 'revoked'));
}

/** No check or hook is put off for over a day, so such a time dates from a clock that was wrong. */
function unlessStale(time: number | undefined, now: number): number | undefined {
  return time !== undefined && time > now + DAY + HOUR ? now : time;
}

/** When each piece of work that places no order is next due. */
function choreTimes(state: State, now: number, { mode }: JobOptions) {
  const { facts, host } = state;
  const isReal = facts?.selfSigned === false;
  const issued = isReal && facts.notAfter > now ? issuedOf(state) : undefined;
  const watched = issued?.revokedAt === undefined ? issued : undefined;
  const retryAt = mode === 'issue' ? 0 : (unlessStale(host.pending?.retryAt, now) ?? 0);
  return {
    windowAt: unlessStale(watched?.windowCheckAt, now) ?? Infinity,
    crlAt: unlessStale(watched?.crlCheckAt, now) ?? Infinity,
    deployAt: isReal && host.pending ? retryAt : Infinity,
  };
}

/** What a certificate needs, and why. It reads nothing and changes nothing. */
export function plan(
  cert: CertSettings,
  state: State,
  now: number,
  options: JobOptions = { mode: 'daemon' },
): Plan {
  const { facts } = state;
  const real = facts?.selfSigned === false ? facts : undefined;
  const renewAt = real && renewAtOf(cert, state, real, now);
  const ownNeed: Need | undefined =
    real && renewAt !== undefined
      ? needOf(cert, state, { facts: real, renewAt, now })
      : { cause: 'first', reason: 'it has no certificate yet', newKey: true };
  const need = askedNeed(state, options, ownNeed);
  const held = need ? heldUntil(cert, state, now, options) : 0;
  const { windowAt, crlAt, deployAt } = choreTimes(state, now, options);
  const orderAt = need ? held : (renewAt ?? Infinity);
  return {
    state: stateOf(state, need, now),
    placeholder:
      !facts || (!real && (!sameNames(cert.domains, facts.domains) || facts.notAfter <= now)),
    adopt: real !== undefined && !issuedOf(state),
    need,
    order: need !== undefined && held <= now,
    retryAt: held > now ? held : undefined,
    renewAt,
    checkWindow: windowAt <= now,
    checkCrl: crlAt <= now,
    deploy: deployAt <= now,
    nextRunAt: Math.max(now, Math.min(orderAt, windowAt, crlAt, deployAt)),
  };
}
