// What certkeep tells people and programs about a certificate.
import { readLive } from '../live/live.js';
import { hostPause } from '../plan/backoff.js';
import { expiryOf, urgentAt } from '../plan/due.js';
import { issuedOf, plan, revocationTime, type CertState } from '../plan/plan.js';
import { departureOf } from '../plan/target.js';
import { warningsOf } from '../plan/warnings.js';
import { restoreError } from '../state/records.js';
import type { CertkeepError } from '../system/errors.js';
import { formatTime, MINUTE, SECOND } from '../system/time.js';
import { resolveOwnership } from '../system/users.js';
import { planOf, type Job } from './job.js';
import { isConfirmedWrong, observedStatus, type ObservedStatus } from './observed.js';
import { filesInOrder, read, type Snapshot } from './read.js';
import type { Outcome } from './reconcile.js';

/** During a back-off, corrected credentials are noticed this soon. */
const WHILE_WAITING = MINUTE;

/** A `postOrder` is run this soon after the process that owed it was killed. */
const WHILE_OWED = 5 * SECOND;

/** One entry of `status --json`. Times are ISO 8601. */
export interface CertStatus extends ObservedStatus {
  name: string;
  state: CertState;
  domains: string[];
  serial: string | null;
  issuer: string | null;
  notBefore: string | null;
  /** Its issuer's, if that expires first. */
  notAfter: string | null;
  renewAt: string | null;
  retryAt: string | null;
  /** The waits that a CA has asked for, which bind even `--force`. */
  holds: { scope: string; until: string; reason: string }[];
  /** The certificate in use comes from one of the `fallback` CAs. */
  fallback: boolean;
  /** The names that `allowSubsetOfNames` has left out of the certificate in use. */
  missingNames: string[];
  hooksPending: boolean;
  /** The serials of compromised certificates whose revocation the CA has not confirmed. */
  pendingRevocations: string[];
  /** About a certificate that works for now. */
  warnings: string[];
  /** `hint` is the next step. */
  lastError: { code: string; message: string; hint: string | null; at: string } | null;
  /** Failed orders in a row. */
  failures: number;
  /** It will not come right by waiting, or time is running out. */
  needsAttention: boolean;
  /** With a shared store: the hosts that hold the current certificate. */
  hosts?: string[];
}

export interface JobResult {
  name: string;
  /** `deployed`: only pending copies, hooks or checks ran. `waiting`: for a back-off or a hold. */
  action: 'none' | 'issued' | 'deployed' | 'waiting';
  reason: string;
  /** It replaced a certificate that the CA had revoked, or was about to. */
  withdrawn?: boolean;
  /** It had no real certificate before this one. */
  first?: boolean;
  error?: CertkeepError;
  status: CertStatus;
  /** When a job next has something to do, if nothing changes on disk. */
  nextRunAt: number;
}

export interface Preview {
  name: string;
  order: boolean;
  steps: string[];
  status: CertStatus;
}

const isoOf = (time: number): string => new Date(time).toISOString();
const iso = (time: number | undefined): string | null => (time === undefined ? null : isoOf(time));

export function statusOf(snapshot: Snapshot, now: number): CertStatus {
  const { cert, facts, record, host, conflict, cluster } = snapshot;
  const { state, need, renewAt, retryAt, holds } = plan(cert, snapshot, now);
  const issued = issuedOf(snapshot);
  const missingNames = issued?.missingNames?.filter((name) => cert.domains.includes(name)) ?? [];
  const held = retryAt === undefined ? undefined : holds[0]?.error;
  const failure = need && record.failure;
  const undone = snapshot.postOrder?.failure;
  const { revocations = [] } = record;
  const [revocation] = revocations;
  const error =
    host.problem ??
    undone?.error ??
    failure?.error ??
    held ??
    host.pending?.error ??
    revocation?.error ??
    conflict ??
    cluster.error;
  const sound = (state === 'valid' || state === 'due') && missingNames.length === 0;
  const observed = observedStatus(snapshot, facts?.serial, now);
  const late = facts !== undefined && (now >= urgentAt(facts) || issued?.sameIssuer !== undefined);
  return {
    name: cert.name,
    state,
    domains: cert.domains,
    serial: facts?.serial ?? null,
    issuer: facts?.issuer ?? null,
    notBefore: iso(facts?.notBefore),
    notAfter: iso(facts && expiryOf(facts)),
    renewAt: iso(renewAt),
    retryAt: iso(
      retryAt ??
        host.pending?.retryAt ??
        undone?.retryAt ??
        (revocation && revocationTime(revocation, now, { mode: 'daemon' })),
    ),
    holds: holds.map(({ scope, until, reason }) => ({ scope, until: isoOf(until), reason })),
    fallback: issued?.insteadOf !== undefined && issued.server !== cert.ca.server,
    missingNames: missingNames,
    hooksPending: host.pending !== undefined,
    pendingRevocations: revocations.map(({ serial }) => serial),
    warnings: warningsOf(cert, { facts, issued, renewAt }, now),
    lastError: error
      ? { code: error.code, message: error.message, hint: error.hint ?? null, at: isoOf(error.at) }
      : null,
    failures: failure?.count ?? 0,
    needsAttention:
      !sound ||
      isConfirmedWrong(observed) ||
      late ||
      error !== undefined ||
      host.pending !== undefined,
    ...observed,
    ...(cluster.hosts && { hosts: cluster.hosts }),
  };
}

/** `backedOff` if no record holds its back-off, which then goes by `streak`, this job included. */
export function resultOf(job: Job, outcome: Outcome, streak: number) {
  const { state, issued, hostError } = outcome;
  const now = job.context.clock.now();
  const next = plan(state.cert, state, now);
  const asked = planOf(job, state);
  const waiting = !(issued ?? outcome.error ?? hostError) && asked.retryAt !== undefined;
  const { failure } = state.record;
  const binding = asked.holds.find(({ until }) => until === asked.retryAt);
  const unordered = waiting ? (binding?.error ?? failure?.error) : undefined;
  // A certificate that lacks names is no full success.
  const lacking = next.need?.cause === 'names' ? failure?.error : undefined;
  const recorded =
    unordered ??
    state.host.pending?.error ??
    lacking ??
    state.record.revocations?.[0]?.error ??
    state.conflict;
  // A server that is still stopped comes first, and may be why a reload has failed.
  const undone = state.postOrder?.failure;
  const error = undone
    ? restoreError(undone.error)
    : (outcome.error ?? hostError ?? (recorded && restoreError(recorded)));

  let action: JobResult['action'] = 'none';
  if (issued) action = 'issued';
  else if (waiting) action = 'waiting';
  else if (outcome.delivered) action = 'deployed';

  // Those that share a hold wake apart, so that most find the next token gone without a lock.
  const isShared = binding && binding.scope !== 'certificate' && next.nextRunAt === binding.until;
  const wakeAt = next.nextRunAt + (isShared ? (Math.random() * WHILE_WAITING) / 2 : 0);
  const planned = next.retryAt ? Math.min(wakeAt, now + WHILE_WAITING) : next.nextRunAt;
  const backedOff = hostError !== undefined || (error !== undefined && planned <= now);
  const postOrderAt = state.postOrder ? Math.max(undone?.retryAt ?? 0, now + WHILE_OWED) : Infinity;
  const status = statusOf(state, now);
  const result: JobResult = {
    name: state.cert.name,
    action,
    reason: (issued ?? asked.need)?.reason ?? 'nothing is due',
    ...(issued?.withdrawn && { withdrawn: true }),
    ...(issued?.cause === 'first' && { first: true }),
    ...(error && { error }),
    // An order that was only forced waits too, though the certificate needs none.
    status: waiting ? { ...status, retryAt: iso(asked.retryAt) } : status,
    nextRunAt: Math.min(backedOff ? now + hostPause(streak) : planned, postOrderAt),
  };
  return { result, backedOff };
}

/** What a job would do now. Throws what would stop it before it began. */
export async function preview(job: Job): Promise<Preview> {
  const state = await read(job);
  const { cert, record } = state;
  if (state.csrError) throw state.csrError;
  await resolveOwnership(cert);
  const next = planOf(job, state);
  const steps: string[] = [];
  if (next.placeholder) steps.push('write a placeholder');
  else if (!(await filesInOrder(job, readLive(cert.directory)))) steps.push('put its files right');
  if (record.staged) steps.push('install the certificate that an earlier run obtained');
  else if (next.adopt) steps.push('adopt the certificate in its directory');
  if (next.need && !record.staged) {
    const when = next.retryAt ? `wait until ${formatTime(next.retryAt)} to order` : 'order';
    const from = next.target.ca.server === cert.ca.server ? ` from ${cert.ca.server}` : '';
    steps.push(`${when}${from}${departureOf(cert, next.target)}, because ${next.need.reason}`);
  }
  if (next.deploy) steps.push('run its pending hooks');
  if (next.revoke) steps.push('ask again for the revocation of a compromised certificate');
  const status = statusOf(state, job.context.clock.now());
  return { name: cert.name, order: next.order && !record.staged, steps, status };
}
