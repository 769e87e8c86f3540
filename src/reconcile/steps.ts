import { validMinDaysWarning } from '../plan/due.js';
import { plan, type Need, type Plan } from '../plan/plan.js';
import { wantingNewKey } from '../plan/transitions.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { formatTime } from '../system/time.js';
import { failed, prepareServices } from './deployment.js';
import type { JobOptions } from './engine-types.js';
import { attemptDigestOf } from './inspect.js';
import { adopt, copyPlaceholder, installStaged, repair } from './install.js';
import { holdingOf, type Job } from './job.js';
import { watchCertificate } from './watch.js';

export interface Turn extends JobOptions {
  /** The job holds one of the places for renewals, and so may order. */
  admitted: boolean;
}

export interface Progress {
  /** It turned out to need an order, and must queue for a place. */
  deferred?: boolean;
  /** Why a new certificate was ordered, if one was. */
  issued?: Need;
  /** The copies and `postRun` are done. */
  prepared?: boolean;
  /** A failure that is in the records already. */
  error?: CertkeepError;
  /** A fault of this host. */
  problem?: CertkeepError;
}

function planOf(job: Job, options: JobOptions): Plan {
  return plan(job.cert, job.state, job.context.clock.now(), options);
}

async function renew(job: Job, options: Turn, progress: Progress): Promise<void> {
  const { record, facts } = job.state;
  if (options.regenerate) await job.saveRecord(wantingNewKey(record));
  const { need, order: mayOrder } = planOf(job, options);
  if (mayOrder && !options.admitted) {
    progress.deferred = true;
    return;
  }
  if (!mayOrder && !record.order?.challenges.length) return;
  const { cleanUpLeftovers, order, OrderFailed } = await import('./order.js');
  await cleanUpLeftovers(job);
  if (!need || !mayOrder) return;
  try {
    await order(job, need);
  } catch (error) {
    if (!(error instanceof OrderFailed)) throw error;
    progress.error = error.failure;
    return;
  }
  await installStaged(job);
  progress.issued = need;
  const { notAfter = 0 } = job.state.facts ?? {};
  const verb = facts?.selfSigned === false ? 'renewed' : 'issued';
  // `issue` prints this as its result.
  job.context.log[options.mode === 'daemon' ? 'info' : 'debug'](
    `${verb}, valid until ${formatTime(notAfter)}`,
  );
  const warning = job.state.facts && validMinDaysWarning(job.cert, job.state.facts);
  if (warning) job.context.log.warn(warning);
  await watchCertificate(job, planOf(job, options));
}

/** Everything that other hosts may also want to do, and so is done under the shared lock. */
async function obtain(job: Job, options: Turn, progress: Progress): Promise<void> {
  if (job.state.csrError) throw job.state.csrError;
  const sharing = await job.services.sharing();
  await sharing.exclusively(job.cert, holdingOf(job.state), async (record) => {
    if (record !== job.state.record) await job.keepRecord(record);
    // Another host's back-off binds here too, unless this host's credentials differ.
    if (record.failure) job.state.attemptDigest ??= await attemptDigestOf(job.cert, job.context);
    job.state.outvoted = sharing.outvoted(job.cert);
    await installStaged(job);
    if (planOf(job, options).adopt) await adopt(job);
    await watchCertificate(job, planOf(job, options));
    await renew(job, options, progress);
  });
}

async function deploy(job: Job, options: JobOptions, progress: Progress): Promise<void> {
  const { facts, record } = job.state;
  // The hooks on record are for a pair whose installation failed, at some point or other.
  if (record.staged && record.staged.issued.fingerprint !== facts?.fingerprint) return;
  await repair(job);
  await copyPlaceholder(job);
  if (job.state.facts?.selfSigned !== false) return;
  if (job.state.host.pending && !planOf(job, options).deploy) return;
  try {
    await prepareServices(job);
    progress.prepared = true;
  } catch (cause) {
    job.context.signal.throwIfAborted();
    const { pending } = job.state.host;
    if (!pending) throw cause;
    const error = toCertkeepError(cause);
    progress.error ??= error;
    await job.saveHost({ pending: failed(pending, error, job.context.clock.now()) });
  }
}

/** One certificate's job up to its reloads. Hooks that are owed run even if the order failed. */
export async function carryOut(job: Job, options: Turn): Promise<Progress> {
  const progress: Progress = {};
  for (const step of [obtain, deploy]) {
    await step(job, options, progress).catch((error: unknown) => {
      progress.problem ??= toCertkeepError(error);
    });
    job.context.signal.throwIfAborted();
    if (progress.deferred) break;
  }
  return progress;
}

/** Remembers a `regenerate` whose job cannot start, so that a later run carries it out. */
export async function askForNewKey(job: Job): Promise<void> {
  const sharing = await job.services.sharing();
  await sharing.exclusively(job.cert, holdingOf(job.state), (record) =>
    job.saveRecord(wantingNewKey(record)),
  );
}
