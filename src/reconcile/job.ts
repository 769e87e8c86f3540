// A job is one certificate's pass through the pipeline. This is what its steps work with.
import type { openCrlChecker } from '../acme/crl.js';
import type { Issuers } from '../acme/issuers.js';
import type { Solvers } from '../challenges/solvers.js';
import { alone, type Cluster, type ClusterStatus, type Lease } from '../cluster/cluster.js';
import type { CertSettings, Config } from '../config/settings.js';
import type { ConfigVersion } from '../config/version.js';
import { openOrderHooks, type OrderHooks } from '../hooks/around-orders.js';
import { plan, type Plan, type PlanOptions } from '../plan/plan.js';
import { openFileStore, type FileStore } from '../state/files.js';
import type { CertRecord } from '../state/records.js';
import { withLock } from '../state/store.js';
import type { Context } from '../system/context.js';
import type { Limiter } from '../system/retry.js';
import { SECOND } from '../system/time.js';
import { openCas, type Cas } from './cas.js';
import { createLimits, type Limits } from './limits.js';
import { read, type Loaded, type Snapshot } from './read.js';

/** A shorter wait for a lock is not worth a line. */
const QUIET_WAIT_MS = 2 * SECOND;

/** What the jobs of one engine share. Each part is loaded and opened when a job first needs it. */
export interface Resources {
  /** This host's own records and locks. */
  host: FileStore;
  limits: Limits;
  cas: Cas;
  orderHooks: OrderHooks;
  cluster(): Promise<Cluster>;
  /** From this host's notes, with no connection. */
  clusterStatus(cert: CertSettings): Promise<ClusterStatus>;
  issuers(): Promise<Issuers>;
  solvers(): Promise<Solvers>;
  crls(): Promise<ReturnType<typeof openCrlChecker>>;
  close(): Promise<void>;
}

/** Never changed: each step returns what it found. */
export interface Job {
  readonly cert: CertSettings;
  /** Of the config that `cert` comes from. */
  readonly version: ConfigVersion;
  readonly options: PlanOptions;
  readonly resources: Resources;
  readonly context: Context;
}

/** A job that has its certificate to itself, on this host and on all others. */
export interface LeasedJob extends Job {
  readonly lease: Lease;
}

/** `current` gives the config in force. Its `stateDir` and `store` must not change. */
export function openResources(current: () => Config, context: Context): Resources {
  const { stateDir, store: isShared } = current();
  const host = openFileStore(stateDir);
  let crls: ReturnType<Resources['crls']> | undefined;
  const opened: { close(): unknown }[] = [];

  function lazily<T extends { close(): unknown }>(open: () => Promise<T>): () => Promise<T> {
    let part: Promise<T> | undefined;
    const keep = (value: T): T => {
      opened.push(value);
      return value;
    };
    const forget = (error: unknown): never => {
      part = undefined;
      throw error;
    };
    return () => (part ??= open().then(keep, forget));
  }

  const cluster = lazily(async () =>
    isShared
      ? (await import('../cluster/open.js')).openCluster(current, host, context)
      : alone(host),
  );
  return {
    host,
    limits: createLimits(() => current().maxConcurrentRenewals),
    cas: openCas(host, cluster, context),
    orderHooks: openOrderHooks(host),
    cluster,
    clusterStatus: async (cert) =>
      isShared ? (await import('../cluster/notes.js')).readClusterStatus(host, cert) : {},
    issuers: lazily(async () =>
      (await import('../acme/issuers.js')).openIssuers({
        store: (await cluster()).store,
        stateDir,
        get acceptTerms() {
          return current().acceptTerms;
        },
      }),
    ),
    solvers: lazily(async () => (await import('../challenges/solvers.js')).openSolvers(context)),
    crls: () => (crls ??= import('../acme/crl.js').then((crl) => crl.openCrlChecker(host))),
    async close() {
      for (const part of opened.splice(0).reverse()) await part.close();
    },
  };
}

export function planOf({ context, options }: Job, state: Snapshot): Plan {
  return plan(state.cert, state, context.clock.now(), options);
}

/**
 * Runs `work` within `limit` and under the certificate's lock, on a fresh reading: another run may
 * have done the work meanwhile. Waiting for that run takes no place.
 */
export async function locked<T>(
  job: Job,
  limit: Limiter,
  work: (state: Loaded) => Promise<T>,
): Promise<T> {
  const { host } = job.resources;
  const which = ['certs', job.cert.name, job.context.signal] as const;
  for (;;) {
    const done = await limit(async () => {
      const lock = await host.tryLock(...which);
      return lock && withLock(lock, async () => ({ result: await work(await read(job)) }));
    });
    if (done) return done.result;
    const notice = setTimeout(() => {
      job.context.log.info(
        'waiting for another certkeep, which is ordering it or running its hooks',
      );
    }, QUIET_WAIT_MS);
    const lock = await host.lock(...which).finally(() => {
      clearTimeout(notice);
    });
    await lock.release();
  }
}

function holdingOf({ pair, facts }: Loaded, record: CertRecord) {
  return { record, pair, fingerprint: facts?.selfSigned === false ? facts.fingerprint : undefined };
}

/** Within `locked`: takes the certificate's lock across hosts too, and their record of it. */
export async function leased<T>(
  job: Job,
  state: Loaded,
  work: (job: LeasedJob, state: Loaded) => Promise<T>,
): Promise<T> {
  const { host } = job.resources;
  const cluster = await job.resources.cluster();
  return cluster.exclusively(state.cert, holdingOf(state, state.record), async (lease) => {
    const hasNews = lease.record !== state.record;
    if (hasNews) await host.put('certs', job.cert.name, lease.record);
    const current = hasNews ? await read(job) : state;
    const superseded = lease.superseded || current.conflict !== undefined;
    return work({ ...job, lease }, { ...current, superseded });
  });
}

/** Other hosts first: what they never saw must not be installed here. */
export async function saveRecord(job: LeasedJob, state: Loaded, record: CertRecord) {
  await job.lease.publish(holdingOf(state, record));
  await job.resources.host.put('certs', job.cert.name, record);
  return { ...state, record };
}
