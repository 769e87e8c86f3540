import type { CertSettings } from '../config/settings.js';
import { runPostRun } from '../hooks/run.js';
import { copiesInOrder, writeCopies } from '../live/copies.js';
import { hookPause } from '../plan/backoff.js';
import { storeError, type Pending } from '../state/records.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { newPending } from './install.js';
import type { Job } from './job.js';

export interface ServiceCall {
  /** Its entry in `Pending.done`. */
  step: string;
  command: string[];
  service: string;
  timeoutSeconds: number;
}

function restartsOf(cert: CertSettings): string[] {
  return [...new Set(cert.copies.flatMap((copy) => copy.restartServices))];
}

/** Taken from today's settings, so that a corrected service name is the one that gets its reload. */
export function callsOwed(cert: CertSettings, pending: Pending): ServiceCall[] {
  const call = (verb: string, command: string[]) => (service: string) => ({
    step: `${verb}:${service}`,
    command,
    service,
    timeoutSeconds: cert.hookTimeoutSeconds,
  });
  const reloads = pending.newPair ? cert.reloadServices : [];
  const restarts = restartsOf(cert).filter(
    (service) => pending.newPair || pending.restart.includes(service),
  );
  return [
    ...reloads.map(call('reload', cert.reloadCommand)),
    ...restarts.map(call('restart', cert.restartCommand)),
  ].filter(({ step }) => !pending.done.includes(step));
}

export function failed(pending: Pending, error: CertkeepError, now: number): Pending {
  const failures = pending.failures + 1;
  return {
    ...pending,
    failures,
    retryAt: now + hookPause(failures),
    error: storeError(error, now),
  };
}

function owing(pending: Pending, services: string[]): Pending {
  return {
    ...pending,
    id: newPending(false).id,
    restart: [...new Set([...pending.restart, ...services])],
    done: pending.done.filter((step) => !services.some((name) => step === `restart:${name}`)),
  };
}

/** Every restart is recorded before a copy changes, and then narrowed to those that did. */
async function putCopiesRight(job: Job): Promise<void> {
  const { cert, context, state } = job;
  const before = state.host.pending ?? newPending(false);
  const afresh = { ...before, id: newPending(false).id, done: [], copyError: undefined };
  if (!state.pair || (await copiesInOrder(cert, state.pair, context))) {
    if (before.copyError) await job.saveHost({ pending: afresh });
    return;
  }
  if (!before.copyError) await job.saveHost({ pending: owing(before, restartsOf(cert)) });
  let pending: Pending;
  try {
    const changed = await writeCopies(cert, state.pair, context);
    pending = before.copyError ? afresh : owing(before, changed);
  } catch (error) {
    if (!before.newPair || context.signal.aborted) throw error;
    // One service's copy must not leave the others with a certificate that is running out.
    const copyError = storeError(toCertkeepError(error), context.clock.now());
    pending = { ...(state.host.pending ?? before), copyError };
  }
  await job.saveHost({ pending });
}

/** The steps that need the certificate's lock: copies, then `postRun`. */
export async function prepareServices(job: Job): Promise<void> {
  await putCopiesRight(job);
  const { cert, context } = job;
  const { pending } = job.state.host;
  if (!pending) return;
  const runs = pending.newPair && cert.postRun !== undefined && !pending.done.includes('postRun');
  if (runs) {
    context.log.info('running postRun');
    await runPostRun(cert, context);
  }
  const next = runs ? { ...pending, done: [...pending.done, 'postRun'] } : pending;
  const finished =
    !next.copyError && callsOwed(cert, next).length === 0 && cert.verify.length === 0;
  if (finished || runs) await job.saveHost({ pending: finished ? undefined : next });
}
