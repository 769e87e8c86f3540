import type { Solver } from '../challenges/solver.js';
import type { Solvers } from '../challenges/solvers.js';
import type { CertSettings } from '../config/settings.js';
import type { CertRecord, StoredError } from '../state/records.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import type { CertkeepError } from '../system/errors.js';
import type { Pair } from '../x509/types.js';

/** What this host has of a certificate. `pair` is the live one, which may be a placeholder. */
export interface Holding {
  record: CertRecord;
  pair: Pair | undefined;
  /** Of `pair`, if it is a real certificate. */
  fingerprint: string | undefined;
}

/** A certificate that this host has to itself, across all hosts. */
export interface Lease {
  /** What this host should now keep: a pair to install comes as `staged`. */
  record: CertRecord;
  /** Another host's newer settings stand, so that this host's are no reason to order. */
  superseded: boolean;
  /** Before each local save of the record. Throws if the lock was lost. */
  publish(holding: Holding): Promise<void>;
  /** This host now has that certificate on disk. Never throws. */
  installed(fingerprint: string): Promise<void>;
  /** The same solver, whose answers also go up on the other hosts. */
  spread(solver: Solver, context: Context): Solver;
}

/** All that the pipeline knows of other hosts. A job always plans from this host's own files. */
export interface Cluster {
  /** For accounts and the local CA. */
  store: Store;
  /** Once per batch, after the placeholders. An error shows in `error`, and is not thrown. */
  refresh(certs: CertSettings[]): Promise<void>;
  /** As of the last refresh: whether there is something to fetch or upload. */
  isBehind(cert: CertSettings, fingerprint: string | undefined): boolean;
  /** Uploads what only this host has, and runs `work` under the certificate's lock across hosts. */
  exclusively<T>(
    cert: CertSettings,
    holding: Holding,
    work: (lease: Lease) => Promise<T>,
  ): Promise<T>;
  watch(solvers: Solvers, onChange: (names: string[]) => void): Promise<void>;
  /** Connects again if `urlFile` or `keyFile` has changed. Never rejects. */
  reread(): Promise<void>;
  error(): CertkeepError | undefined;
  close(): Promise<void>;
}

/** The part of `status` that a shared store adds, as last noted on this host. */
export interface ClusterStatus {
  hosts?: string[];
  superseded?: boolean;
  error?: StoredError | undefined;
}

/** A host on its own. */
export function alone(store: Store): Cluster {
  const nothing = (): Promise<void> => Promise.resolve();
  const spread = (solver: Solver): Solver => solver;
  return {
    store,
    refresh: nothing,
    isBehind: () => false,
    exclusively: (_cert, { record }, work) =>
      work({ record, superseded: false, publish: nothing, installed: nothing, spread }),
    watch: nothing,
    reread: nothing,
    error: () => undefined,
    close: nothing,
  };
}
