import type { CertSettings } from '../config/settings.js';
import { copiesInOrder, writeCopies } from '../deploy/copies.js';
import { runPostRun } from '../deploy/hooks.js';
import type { CertkeepError } from '../system/errors.js';
import { hookPause } from './backoff.js';
import { newPending } from './install.js';
import type { Job } from './job.js';
import { storeError, type Pending } from './records.js';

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

/** Every restart is recorded before a copy changes, and then narrowed to those that did. */
async function putCopiesRight(job: Job): Promise<void> {
  const { cert, context, state } = job;
  if (!state.pair || (await copiesInOrder(cert, state.pair, context))) return;
  const before = state.host.pending ?? newPending(false);
  const owing = (services: string[]): Pending => ({
    ...before,
    id: newPending(false).id,
    restart: [...new Set([...before.restart, ...services])],
    done: before.done.filter((step) => !services.some((name) => step === `restart:${name}`)),
  });
  await job.saveHost({ pending: owing(restartsOf(cert)) });
  await job.saveHost({ pending: owing(await writeCopies(cert, state.pair, context)) });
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
  const finished = callsOwed(cert, next).length === 0 && cert.verify.length === 0;
  if (finished || runs) await job.saveHost({ pending: finished ? undefined : next });
}
