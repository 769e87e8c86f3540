import type { Solver } from '../challenges/solver.js';
import type { Solvers } from '../challenges/solvers.js';
import type { CertSettings } from '../config/settings.js';
import type { CertRecord } from '../state/records.js';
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

/** How a job works with other hosts. The job itself always plans from this host's files. */
export interface Sharing {
  /** For accounts and the local CA. */
  store: Store;
  /** Once per batch, after the placeholders. A failure shows in `problem`, and is not thrown. */
  refresh(certs: CertSettings[]): Promise<void>;
  /** As of the last refresh: whether `catchUp` has something to fetch or upload. */
  differs(cert: CertSettings, holding: Holding): boolean;
  /** Whether another host's differing settings stand, so that ours are no reason to order. */
  outvoted(cert: CertSettings): boolean;
  /**
   * Runs `work` under the certificate's lock across hosts, with the record that this host should
   * now keep: a pair to install comes as `staged`. Uploads what only this host has.
   */
  exclusively<T>(
    cert: CertSettings,
    holding: Holding,
    work: (record: CertRecord) => Promise<T>,
  ): Promise<T>;
  /** Within `exclusively`, before each local save of the record. Throws if the lock was lost. */
  publish(cert: CertSettings, holding: Holding): Promise<void>;
  /** This host now has that certificate on disk. Never throws. */
  installed(cert: CertSettings, fingerprint: string): Promise<void>;
  wrapSolver(cert: CertSettings, solver: Solver, context: Context): Solver;
  watch(solvers: Solvers, onChange: (names: string[]) => void): Promise<void>;
  problem(): CertkeepError | undefined;
  close(): Promise<void>;
}

/** The part of `status` that a shared store adds, as last noted on this host. */
export interface SharedStatus {
  hosts?: string[];
  outvoted?: boolean;
  problem?: { code: string; message: string; at: number };
}

/** A host on its own. */
export function alone(store: Store): Sharing {
  const nothing = (): Promise<void> => Promise.resolve();
  return {
    store,
    refresh: nothing,
    differs: () => false,
    outvoted: () => false,
    exclusively: (_cert, holding, work) => work(holding.record),
    publish: nothing,
    installed: nothing,
    wrapSolver: (_cert, solver) => solver,
    watch: nothing,
    problem: () => undefined,
    close: nothing,
  };
}
