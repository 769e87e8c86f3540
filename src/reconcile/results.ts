import type { SharedStatus } from '../cluster/sharing.js';
import type { CertSettings } from '../config/settings.js';
import { plan } from '../plan/plan.js';
import { restoreError, storeError } from '../state/records.js';
import type { CertkeepError } from '../system/errors.js';
import { MINUTE, SECOND } from '../system/time.js';
import type { JobOptions, JobResult } from './engine-types.js';
import type { Snapshot } from './inspect.js';
import { statusOf } from './status.js';
import type { Progress } from './steps.js';

/** A fault of the host costs the CA nothing to try again. */
const AFTER_PROBLEM = 15 * SECOND;

/** During a back-off, corrected credentials are noticed this soon. */
const WHILE_WAITING = MINUTE;

/** Stands in for a certificate whose files cannot even be read. */
export function unreadable(cert: CertSettings, error: CertkeepError, now: number): Snapshot {
  const host = { problem: storeError(error, now) };
  const files = { facts: undefined, pair: undefined, managed: false, served: false };
  return { cert, ...files, record: {}, host };
}

export function resultOf(
  state: Snapshot,
  progress: Progress,
  { options, now, shared }: { options: JobOptions; now: number; shared: SharedStatus },
): JobResult {
  const next = plan(state.cert, state, now);
  const asked = plan(state.cert, state, now, options);
  const acted = progress.issued ?? progress.error ?? progress.problem;
  const waiting = acted === undefined && asked.retryAt !== undefined;
  const earlier = waiting ? state.record.failure?.error : state.host.pending?.error;
  const error = progress.error ?? progress.problem ?? (earlier && restoreError(earlier));

  let action: JobResult['action'] = 'none';
  if (progress.issued !== undefined) action = 'issued';
  else if (waiting) action = 'waiting';
  else if (progress.prepared) action = 'deployed';

  let nextRunAt = next.retryAt ? Math.min(next.nextRunAt, now + WHILE_WAITING) : next.nextRunAt;
  // An error that could not be recorded has no back-off of its own.
  if (progress.problem || (error && nextRunAt <= now)) nextRunAt = now + AFTER_PROBLEM;
  return {
    name: state.cert.name,
    action,
    reason: (progress.issued ?? asked.need)?.reason ?? 'nothing is due',
    ...(progress.issued?.withdrawn && { withdrawn: true }),
    ...(error && { error }),
    status: statusOf(state, now, shared),
    nextRunAt,
  };
}
