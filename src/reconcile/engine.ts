// The way into the pipeline, for the CLI and the daemon.
import { isDeepStrictEqual } from 'node:util';
import type { RevocationReason } from '../acme/issuer.js';
import type { Cluster } from '../cluster/cluster.js';
import type { CaSettings, CertSettings, Config } from '../config/settings.js';
import { checkStateVersion } from '../state/files.js';
import type { Context } from '../system/context.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { HOUR, MINUTE } from '../system/time.js';
import { resolveOwnership } from '../system/users.js';
import { jobOf, runBatch, survey, type BatchScope, type JobOptions } from './batch.js';
import { syncContacts } from './contacts.js';
import type { CertDetails } from './details.js';
import { openResources, type Resources } from './job.js';
import { diskStamp, glance } from './read.js';
import type { Revoked, RevokeOptions } from './revoke.js';
import { preview, statusOf, type CertStatus, type JobResult, type Preview } from './status.js';

export type { CertStatus, JobOptions, JobResult };

export interface Engine {
  /**
   * One batch: placeholders, what is due, then each service's reload once. A certificate's error
   * is in its result, never thrown. Batches may overlap, and share the limits on work.
   */
  run(certs: CertSettings[], options: JobOptions): Promise<JobResult[]>;
  /** Offline. Resolves with the errors, by certificate name. */
  placeholders(
    certs: CertSettings[],
    onStatus?: JobOptions['onStatus'],
  ): Promise<Map<string, CertkeepError>>;
  /** Runs each `postOrder` that is owed for settings that have gone. It never rejects. */
  settleOrphans(): Promise<void>;
  /** From disk alone. What cannot be read is in its `lastError`. */
  status(cert: CertSettings): Promise<CertStatus>;
  /** Its status and more, for `show`. */
  details(cert: CertSettings): Promise<CertDetails>;
  /** What `run` would do, with no write and no network. */
  preview(cert: CertSettings, options: JobOptions): Promise<Preview>;
  /** Changes whenever a file that the certificate's job looks at does. */
  stampOf(cert: CertSettings): string;
  revoke(cert: CertSettings, reason: RevocationReason, options?: RevokeOptions): Promise<Revoked>;
  /** The other certificates of the config that a CA has issued for the key of this one. */
  sharingKeyWith(cert: CertSettings): Promise<CertSettings[]>;
  /** Rejects if a revocation stays pending. */
  finishRevocations(cert: CertSettings): Promise<void>;
  /** Resolves with the serials whose revocation was pending. */
  giveUpRevocations(cert: CertSettings): Promise<string[]>;
  replaceAccount(ca: CaSettings): Promise<void>;
  /** Takes a new reading of the config while jobs go on. False if it needs an engine of its own. */
  reconfigure(config: Config): boolean;
  /** For daemons, with a shared store: answers other hosts' challenges and reports changed names. */
  watch(onChange: (names: string[]) => void): Promise<void>;
  /** For rehearsals, which share listeners and DNS providers with the orders. */
  solvers: Resources['solvers'];
  /** Why the shared store cannot be used now; undefined if it can, or if there is none. */
  storeError(): CertkeepError | undefined;
  close(): Promise<void>;
}

const OFFLINE = { mode: 'daemon' } as const;

async function placeholders(scope: BatchScope, certs: CertSettings[], options: JobOptions) {
  const errors = new Map<string, CertkeepError>();
  for (const { job, error } of await survey(scope, certs, options)) {
    const found =
      error ?? (await resolveOwnership(job.cert).then(() => undefined, toCertkeepError));
    if (found) errors.set(job.cert.name, found);
  }
  return errors;
}

/** A store that cannot be opened is tried again after each batch, and a watch waits for that. */
function followStore(resources: Resources) {
  let cluster: Cluster | undefined;
  let openingError: CertkeepError | undefined;
  let watcher: ((names: string[]) => void) | undefined;

  async function open(newWatcher = watcher): Promise<void> {
    watcher = newWatcher;
    try {
      cluster = await resources.cluster();
      openingError = undefined;
    } catch (error) {
      openingError = toCertkeepError(error);
      return;
    }
    const onChange = watcher;
    watcher = undefined;
    if (onChange) await cluster.watch(await resources.solvers(), onChange);
  }
  return { open, reread: () => cluster?.reread(), error: () => openingError ?? cluster?.error() };
}

export function openEngine(first: Config, context: Context): Engine {
  checkStateVersion(first.stateDir);
  let config = first;
  let contactsDueAt = 0;
  let sweptAt = -Infinity;
  const resources = openResources(() => config, context);
  const store = followStore(resources);
  const hostErrors = new Map<string, number>();
  const scope = (): BatchScope => {
    const { version, certs: configured } = config;
    return { resources, context, version, configured, hostErrors };
  };
  return {
    async run(certs, options) {
      if (options.mode === 'issue' || performance.now() - sweptAt > MINUTE) {
        sweptAt = performance.now();
        resources.host.sweep();
      }
      const results = await runBatch(scope(), certs, options);
      await store.open();
      if (context.clock.now() >= contactsDueAt && !context.signal.aborted && !store.error()) {
        const synced = config;
        contactsDueAt = context.clock.now() + HOUR;
        const done = await syncContacts(synced, resources, context);
        if (done && synced === config) contactsDueAt = Infinity;
      }
      return results;
    },
    placeholders: (certs, onStatus) => placeholders(scope(), certs, { ...OFFLINE, onStatus }),
    settleOrphans: () => resources.orderHooks.settleOrphans(config.certs, context),
    status: async (cert) =>
      statusOf(await glance(jobOf(scope(), cert, OFFLINE)), context.clock.now()),
    details: async (cert) =>
      (await import('./details.js')).detailsOf(jobOf(scope(), cert, OFFLINE)),
    preview: (cert, options) => preview(jobOf(scope(), cert, options)),
    stampOf: (cert) => diskStamp(cert, resources.host),
    revoke: async (cert, reason, options) =>
      (await import('./revoke.js')).revoke(jobOf(scope(), cert, OFFLINE), reason, options),
    async sharingKeyWith(cert) {
      const keyOf = async (one: CertSettings): Promise<string | undefined> => {
        const { facts } = await glance(jobOf(scope(), one, OFFLINE));
        return facts?.selfSigned === false ? facts.keyId : undefined;
      };
      const keyId = await keyOf(cert);
      const found: CertSettings[] = [];
      for (const other of keyId === undefined ? [] : config.certs) {
        if (other.name !== cert.name && (await keyOf(other)) === keyId) found.push(other);
      }
      return found;
    },
    finishRevocations: async (cert) =>
      (await import('./revoke.js')).finishRevocations(
        jobOf(scope(), cert, { ...OFFLINE, force: true }),
      ),
    giveUpRevocations: async (cert) =>
      (await import('./revoke.js')).giveUpRevocations(jobOf(scope(), cert, OFFLINE)),
    replaceAccount: async (ca) => (await resources.issuers()).replaceAccount(ca, context),
    reconfigure(next) {
      if (!isDeepStrictEqual([next.stateDir, next.store], [config.stateDir, config.store])) {
        return false;
      }
      config = next;
      contactsDueAt = 0;
      hostErrors.clear();
      void store.reread();
      return true;
    },
    async watch(onChange) {
      if (config.store) await store.open(onChange);
    },
    solvers: () => resources.solvers(),
    storeError: store.error,
    close: () => resources.close(),
  };
}
