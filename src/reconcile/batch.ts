import { setImmediate as nextTurn } from 'node:timers/promises';
import type { SharedStatus } from '../cluster/sharing.js';
import type { CertSettings } from '../config/settings.js';
import { plan } from '../plan/plan.js';
import { storeError } from '../state/records.js';
import { withLock } from '../state/store.js';
import { forCert, type Context } from '../system/context.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import type { Limiter } from '../system/retry.js';
import { resolveOwnership } from '../system/users.js';
import type { JobOptions, JobResult } from './engine-types.js';
import { createGate } from './gate.js';
import { inspect, type Snapshot } from './inspect.js';
import { holdingOf, Job } from './job.js';
import { createReloader } from './reloads.js';
import { resultOf, unreadable } from './results.js';
import type { Services } from './services.js';
import { askForNewKey, carryOut, type Progress, type Turn } from './steps.js';
import { ensurePair, hasWork, lacksPair } from './survey.js';

/** What the batches of one engine share. */
export interface Workshop {
  services: Services;
  context: Context;
  /** For jobs that order: more than may order at once, so the next has its lock and key ready. */
  renewals: Limiter;
  placeholders: Limiter;
  /** For work that places no order, so that slow orders do not hold it up. */
  chores: Limiter;
  sharedStatus(cert: CertSettings): Promise<SharedStatus>;
}

interface Entry {
  cert: CertSettings;
  state: Snapshot;
  progress: Progress;
}

/** Reads every certificate, and gives a placeholder to each that has no pair. */
export async function survey(shop: Workshop, certs: CertSettings[]): Promise<Entry[]> {
  const { services, context } = shop;
  const entries: Entry[] = [];
  const writing: Promise<unknown>[] = [];
  for (const cert of certs) {
    // Reading is synchronous, so signals and listeners get a turn now and then.
    if (entries.length % 64 === 63) await nextTurn();
    const progress: Progress = {};
    const fail = (error: unknown): CertkeepError => (progress.problem = toCertkeepError(error));
    const state = await inspect(cert, services.host, context).catch((error: unknown) =>
      unreadable(cert, fail(error), context.clock.now()),
    );
    const entry = { cert, state, progress };
    entries.push(entry);
    if (progress.problem || !(await lacksPair(state, context))) continue;
    const written = shop.placeholders(() => ensurePair(cert, services, context));
    writing.push(written.then((next) => (entry.state = next), fail));
  }
  await Promise.all(writing);
  return entries;
}

/** Check, lock, check again: another run may have done the work while this one waited. */
async function runLocked(shop: Workshop, entry: Entry, options: Turn): Promise<void> {
  const { services } = shop;
  const { cert } = entry;
  const context = forCert(shop.context, cert.name);
  context.signal.throwIfAborted();
  await withLock(services.host.lock('certs', cert.name, context.signal), async () => {
    const state = await inspect(cert, services.host, context);
    entry.state = state;
    const owed = state.host.pending !== undefined || state.record.staged !== undefined;
    const before = state.facts?.fingerprint;
    try {
      const ownership = await resolveOwnership(cert).catch(async (error: unknown) => {
        if (options.regenerate) {
          await askForNewKey(new Job(state, await resolveOwnership({}), services, context));
        }
        throw error;
      });
      const job = new Job(state, ownership, services, context);
      entry.progress = await carryOut(job, options);
      entry.progress.prepared &&=
        owed || !!state.host.pending || before !== state.facts?.fingerprint;
    } catch (error) {
      context.signal.throwIfAborted();
      entry.progress = { problem: toCertkeepError(error) };
    }
    const { problem } = entry.progress;
    if (problem?.message === state.host.problem?.message) return;
    state.host = { ...state.host, problem: problem && storeError(problem, context.clock.now()) };
    // On a full disk this fails too, and the first fault is the one to report.
    await services.host.put('host', cert.name, state.host).catch((error: unknown) => {
      entry.progress.problem ??= toCertkeepError(error);
    });
  });
}

async function runIfNeeded(shop: Workshop, entry: Entry, options: JobOptions): Promise<void> {
  const { cert, state, progress } = entry;
  const sharing = await shop.services.sharing();
  state.outvoted = sharing.outvoted(cert);
  const behind = sharing.differs(cert, holdingOf(state));
  if (!behind && !progress.problem && !(await hasWork(state, options, shop.context))) return;
  if (!plan(state.cert, state, shop.context.clock.now(), options).order) {
    await shop.chores(() => runLocked(shop, entry, { ...options, admitted: false }));
    // The CA's renewal information or its CRL may have called for an order.
    if (!entry.progress.deferred) return;
  }
  await shop.renewals(() => runLocked(shop, entry, { ...options, admitted: true }));
}

export async function runBatch(
  shop: Workshop,
  certs: CertSettings[],
  options: JobOptions,
): Promise<JobResult[]> {
  const { services, context } = shop;
  const entries = await survey(shop, certs);
  // A store that cannot be opened fails each job, with its own error, further on.
  await services.sharing().then(
    (sharing) => sharing.refresh(certs),
    () => undefined,
  );
  const gate = createGate(entries.length, options.mode === 'daemon', () =>
    createReloader(services.host, context),
  );
  const finish = async (entry: Entry): Promise<JobResult> => {
    await runIfNeeded(shop, entry, options).catch((error: unknown) => {
      entry.progress = { problem: toCertkeepError(error) };
    });
    const { cert, state, progress } = entry;
    if (progress.prepared && state.host.pending) {
      const error = await (await gate.join())(state);
      progress.error ??= error;
    } else gate.leave();
    const shared = await shop.sharedStatus(cert);
    const result = resultOf(state, progress, { options, now: context.clock.now(), shared });
    options.onResult?.(result);
    return result;
  };
  return Promise.all(entries.map(finish));
}
