// Revoking. A compromised certificate counts as revoked from the moment that it is named, and its
// revocation stays on record, whatever replaces it, until the CA has confirmed it.
import type { Issuer, RevocationReason } from '../acme/issuer.js';
import type { CaSettings } from '../config/settings.js';
import { hookPause } from '../plan/backoff.js';
import { issuedOf, revocationTime } from '../plan/plan.js';
import { atEachCa, otherIssuers } from '../plan/target.js';
import { leftoversOf } from '../plan/transitions.js';
import { restoreError, storeError, type Revocation } from '../state/records.js';
import { CertkeepError, toCertkeepError } from '../system/errors.js';
import { DAY } from '../system/time.js';
import { note } from './history.js';
import { adopt } from './install.js';
import { leased, locked, saveRecord, type Job, type LeasedJob } from './job.js';
import type { Loaded } from './read.js';

export interface RevokeOptions {
  /** Go ahead even if the CA may block a key that the settings go on using. */
  withKey?: boolean;
}

export interface Revoked {
  serial: string;
  /** As the CA took it. */
  reason: RevocationReason;
  /** Why the revocation of a compromised certificate is still pending. */
  error?: CertkeepError;
}

type Origin = Pick<Revocation, 'server' | 'serverCaFile' | 'presumed'>;

/** The config may no longer name the CA that issued it. */
function caFor({ cert }: Job, origin: Origin): CaSettings {
  const named = atEachCa(cert).find(({ ca }) => ca.server === origin.server)?.ca;
  return named ?? { ...cert.ca, server: origin.server, serverCaFile: origin.serverCaFile };
}

/** Any of them may be the issuer's, so none is left out. */
function asOne(errors: CertkeepError[]): unknown {
  const [first] = errors;
  if (!first || errors.length === 1) return first;
  return new CertkeepError(first.code, errors.map(({ message }) => message).join('; '), {
    hint: [...new Set(errors.flatMap(({ hint }) => hint ?? []))].join(' '),
    retryAt: Math.max(...errors.map(({ retryAt }) => retryAt ?? 0)) || undefined,
  });
}

/** Where it is not known which CA issued it, each is asked in turn. */
async function atIssuer<T>(job: Job, origin: Origin, ask: (issuer: Issuer) => Promise<T>) {
  const errors: CertkeepError[] = [];
  for (const ca of [caFor(job, origin), ...otherIssuers(job.cert, origin).map(({ ca }) => ca)]) {
    try {
      return await ask(await (await job.resources.issuers()).issuerFor(ca));
    } catch (error) {
      job.context.signal.throwIfAborted();
      errors.push(toCertkeepError(error));
    }
  }
  throw asOne(errors);
}

function stillPending({ cert }: Job, serial: string, cause?: CertkeepError): CertkeepError {
  const message = `the compromised certificate ${serial} is not revoked yet`;
  const next = `The daemon and \`certkeep issue\` try again. If the CA never takes it, revoke it by other means and run \`certkeep revoke ${cert.name} --give-up\`.`;
  return new CertkeepError('revocation-pending', cause ? `${message}: ${cause.message}` : message, {
    hint: [cause?.hint, next].filter(Boolean).join(' '),
  });
}

function withRevocation({ record }: Loaded, serial: string, entry?: Revocation) {
  const others = record.revocations?.filter((one) => one.serial !== serial) ?? [];
  const revocations = entry ? [...others, entry] : others;
  return { ...record, revocations: revocations.length > 0 ? revocations : undefined };
}

/** Asks the CA once, and records how it went. */
async function attempt(job: LeasedJob, state: Loaded, entry: Revocation) {
  const { context } = job;
  const { serial, pair } = entry;
  const revoked: Revoked = { serial, reason: 'keyCompromise' };
  let reason: RevocationReason;
  try {
    reason = await atIssuer(job, entry, (ca) => ca.revoke(pair, revoked.reason, context));
  } catch (thrown) {
    context.signal.throwIfAborted();
    const [cause, now] = [toCertkeepError(thrown), context.clock.now()];
    const error = stillPending(job, serial, cause);
    if (entry.failures === 0) note(job, 'revocation', error.message);
    const failures = entry.failures + 1;
    const heldUntil = cause.retryAt && Math.min(cause.retryAt, now + DAY);
    const retry = { failures, retryAt: now + hookPause(failures), heldUntil };
    const record = withRevocation(state, serial, {
      ...entry,
      ...retry,
      error: storeError(error, now),
    });
    return { state: await saveRecord(job, state, record), revoked: { ...revoked, error } };
  }
  note(job, 'revocation', `revoked ${serial} (${reason})`);
  const saved = await saveRecord(job, state, withRevocation(state, serial));
  return { state: saved, revoked: { serial, reason } as Revoked };
}

/** Tries the pending revocations that are due. Resolves with the error of one that stays. */
export async function retryRevocations(job: LeasedJob, found: Loaded) {
  const { log, clock } = job.context;
  let state = found;
  let error: CertkeepError | undefined;
  for (const entry of found.record.revocations ?? []) {
    if (entry.notAfter <= clock.now()) {
      log.warn(`the compromised certificate ${entry.serial} has expired without being revoked`);
      state = await saveRecord(job, state, withRevocation(state, entry.serial));
    } else if (revocationTime(entry, clock.now(), job.options) <= clock.now()) {
      const tried = await attempt(job, state, entry);
      if (!tried.revoked.error) log.info(`revoked the compromised certificate ${entry.serial}`);
      state = tried.state;
      error ??= tried.revoked.error;
    }
  }
  return { state, error };
}

async function revokeLive(
  job: LeasedJob,
  found: Loaded,
  reason: RevocationReason,
  { withKey }: RevokeOptions,
): Promise<Revoked> {
  const { facts, pair } = found;
  const { cert, context } = job;
  if (found.record.staged) {
    throw new CertkeepError('not-installed', 'a newer certificate waits to be installed', {
      hint: 'Run `certkeep issue`, and then revoke the one that you mean.',
    });
  }
  if (!facts || !pair || facts.selfSigned) {
    throw new CertkeepError('nothing-to-revoke', 'there is no CA-issued certificate to revoke', {
      hint: 'See `certkeep status`.',
    });
  }
  const state = await adopt(job, found);
  const { serial, notAfter, keyId } = facts;
  const now = context.clock.now();
  const known = issuedOf(state);
  const issued = known && { ...known, earlyStreak: 0, revokedAt: now };
  const { server, serverCaFile } = caFor(job, { ...cert.ca, ...known });
  const origin = { server, serverCaFile, presumed: known?.presumed };

  if (reason !== 'keyCompromise') {
    // Every other key is replaced after a revocation, even with `reuseKey`.
    const spareKey = found.csrKeyId === keyId && !withKey;
    const taken = await atIssuer(job, origin, (ca) =>
      ca.revoke(pair, reason, context, { spareKey }),
    );
    note(job, 'revocation', `revoked ${serial} (${taken})`);
    await saveRecord(job, state, { ...state.record, issued });
    return { serial, reason: taken };
  }
  const error = storeError(stillPending(job, serial), now);
  const entry = { serial, notAfter, pair, ...origin, failures: 0, retryAt: now, error };
  const barred = await saveRecord(job, state, {
    ...withRevocation(state, serial, entry),
    issued,
    compromisedKeyIds: [...new Set(state.record.compromisedKeyIds).add(keyId)],
    // An unfinished order's key lay on the same disk, and goes too.
    order: leftoversOf(state.record.order),
  });
  return (await attempt(job, barred, entry)).revoked;
}

async function exclusively<T>(job: Job, work: (job: LeasedJob, state: Loaded) => Promise<T>) {
  await (await job.resources.cluster()).refresh([job.cert]);
  return locked(job, job.resources.limits.checks(job.cert), (found) => leased(job, found, work));
}

/** Revokes the certificate on this host's disk, at the CA that issued it. */
export function revoke(job: Job, reason: RevocationReason, options: RevokeOptions = {}) {
  return exclusively(job, (held, state) => revokeLive(held, state, reason, options));
}

/** Tries every pending revocation that the CA does not hold, and throws if one stays. */
export function finishRevocations(job: Job): Promise<void> {
  return exclusively(job, async (held, state) => {
    const [left] = (await retryRevocations(held, state)).state.record.revocations ?? [];
    if (left) throw restoreError(left.error);
  });
}

/** Forgets the pending revocations, and resolves with their serials. The keys stay barred. */
export function giveUpRevocations(job: Job): Promise<string[]> {
  return exclusively(job, async (held, state) => {
    const { revocations = [], ...record } = state.record;
    await saveRecord(held, state, record);
    return revocations.map(({ serial }) => serial);
  });
}
