// A batch is a set of jobs whose reloads are merged.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { CertSettings } from '../config/settings.js';
import type { ConfigVersion } from '../config/version.js';
import type { Settling } from '../hooks/around-orders.js';
import { mergeReloads, type Reloads } from '../hooks/services.js';
import type { PlanOptions } from '../plan/plan.js';
import type { CaRecords } from '../state/cas.js';
import { scriptsDigest } from '../state/post-orders.js';
import { forCert, type Context } from '../system/context.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { noteOutcome } from './history.js';
import { ensurePair } from './install.js';
import { locked, planOf, type Job, type Resources } from './job.js';
import { look, type Seen } from './read.js';
import { reconcile } from './reconcile.js';
import { resultOf, statusOf, type CertStatus, type JobResult } from './status.js';

export interface JobOptions extends PlanOptions {
  /** Ends one certificate's job alone. It must also abort when the engine's signal does. */
  signalOf?: ((cert: CertSettings) => AbortSignal) | undefined;
  /** Called when a certificate has been read, and when it changes before its job has ended. */
  onStatus?: ((status: CertStatus) => void) | undefined;
  /** Called as each certificate finishes. */
  onResult?: ((result: JobResult) => void) | undefined;
}

/** What an engine gives each of its batches. */
export interface BatchScope {
  resources: Resources;
  context: Context;
  version: ConfigVersion;
  /** All of the config's, whichever are in the batch. */
  configured: CertSettings[];
  /** How many jobs in a row have ended in an error that no record backs off, by certificate. */
  hostErrors: Map<string, number>;
}

interface Surveyed {
  job: Job;
  seen: Seen;
  /** Why it could not be read, or given a placeholder. */
  error?: CertkeepError | undefined;
}

export function jobOf(scope: BatchScope, cert: CertSettings, options: JobOptions): Job {
  const { resources, version } = scope;
  const signal = options.signalOf?.(cert) ?? scope.context.signal;
  const context = forCert({ ...scope.context, signal }, cert.name);
  return { cert, version, options, resources, context };
}

function lacksPair(job: Job, seen: Seen): boolean {
  if (seen.unreadable) return false;
  if (!seen.served || planOf(job, seen).placeholder) return true;
  return seen.facts?.selfSigned === true && !seen.inOrder;
}

async function givePair(job: Job): Promise<Surveyed> {
  const writing = locked(job, job.resources.limits.placeholders, (state) => ensurePair(job, state));
  const error = await writing.then(() => undefined, toCertkeepError);
  return { job, seen: await look(job), error };
}

/** Reads every certificate, and gives a placeholder to each that has no pair. */
export async function survey(scope: BatchScope, certs: CertSettings[], options: JobOptions) {
  const report = (found: Surveyed): Surveyed => {
    options.onStatus?.(statusOf(found.seen, scope.context.clock.now()));
    return found;
  };
  const surveyed: Promise<Surveyed>[] = [];
  for (const cert of certs) {
    // Reading is synchronous, so signals and listeners get a turn now and then.
    if (surveyed.length % 64 === 63) await nextTurn();
    const job = jobOf(scope, cert, options);
    const seen = await look(job);
    const found = report({ job, seen, error: seen.unreadable });
    surveyed.push(lacksPair(job, seen) ? givePair(job).then(report) : Promise.resolve(found));
  }
  return Promise.all(surveyed);
}

function waitsForCa({ job, seen }: Surveyed): boolean {
  if (!seen.record.failure?.waitsFor?.length) return false;
  const { retryAt, deploy } = planOf(job, seen);
  return retryAt !== undefined && !deploy;
}

export async function runBatch(
  scope: BatchScope,
  certs: CertSettings[],
  options: JobOptions,
): Promise<JobResult[]> {
  const { resources, configured, context } = scope;
  const surveyed = await survey(scope, certs, options);
  // After the placeholders, which a server that is started again may need.
  const settling = await resources.orderHooks.settle(
    configured,
    options.mode === 'daemon',
    context,
  );
  try {
    return await runJobs(scope, surveyed, { options, settling });
  } finally {
    await Promise.all(settling.values());
  }
}

async function runJobs(
  { resources, context, hostErrors }: BatchScope,
  surveyed: Surveyed[],
  { options, settling }: { options: JobOptions; settling: Settling },
): Promise<JobResult[]> {
  const certs = surveyed.map(({ job }) => job.cert);
  // A store that cannot be opened fails each job, with its own error, further on.
  await (await resources.cluster().catch(() => undefined))?.refresh(certs);
  const cas = await resources.cas.refresh();
  const impatient = options.mode === 'daemon';
  const onChange = (state: Seen): void => options.onStatus?.(statusOf(state, context.clock.now()));

  async function run(job: Job, found: Seen, reloads: Reloads): Promise<JobResult> {
    const { cert } = job;
    const owed = cert.postOrder === undefined ? undefined : settling.get(scriptsDigest(cert));
    const seen = owed ? await owed.then(() => look(job)) : found;
    const outcome = await reconcile(job, seen, { reloads, onChange });
    noteOutcome(job, seen, outcome);
    const state = { ...outcome.state, cluster: await resources.clusterStatus(cert) };
    const streak = (hostErrors.get(cert.name) ?? 0) + 1;
    const { result, backedOff } = resultOf(job, { ...outcome, state }, streak);
    const behind =
      result.error?.code === 'post-order-failed' && (outcome.error ?? outcome.hostError);
    if (behind) job.context.log.warn(behind.message, { code: behind.code, hint: behind.hint });
    if (backedOff) hostErrors.set(cert.name, streak);
    else hostErrors.delete(cert.name);
    options.onResult?.(result);
    return result;
  }

  function runAll(some: Surveyed[], known: CaRecords): Promise<JobResult[]> {
    const settings = some.map(({ job }) => job.cert);
    const reloadsOf = mergeReloads(settings, { host: resources.host, context, impatient });
    return Promise.all(
      some.map(({ job, seen }) => run(job, { ...seen, cas: known }, reloadsOf(job.cert))),
    );
  }

  // Those that wait only for a CA go last, since another's order may show that it is back. A daemon
  // looks at them each minute anyway.
  const last = new Set(impatient ? [] : surveyed.filter(waitsForCa));
  if (last.size === 0) return runAll(surveyed, cas);
  const first = await runAll(
    surveyed.filter((one) => !last.has(one)),
    cas,
  );
  const results = [...first, ...(await runAll([...last], await resources.cas.refresh()))];
  const byName = new Map(results.map((result) => [result.name, result]));
  return certs.flatMap(({ name }) => byName.get(name) ?? []);
}
