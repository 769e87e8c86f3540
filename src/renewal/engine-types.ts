import type { CertSettings } from '../config/settings.js';
import type { CertkeepError } from '../system/errors.js';

export type CertState = 'missing' | 'placeholder' | 'valid' | 'due' | 'expired' | 'revoked';

/** One entry of `status --json`. Times are ISO 8601. */
export interface CertStatus {
  name: string;
  state: CertState;
  domains: string[];
  serial: string | null;
  issuer: string | null;
  notBefore: string | null;
  notAfter: string | null;
  renewAt: string | null;
  retryAt: string | null;
  hooksPending: boolean;
  lastError: { code: string; message: string; at: string } | null;
  /** Failed orders in a row. */
  failures: number;
  /** It will not come right by waiting, or time is running out. */
  needsAttention: boolean;
}

export interface JobOptions {
  /** `issue` tries at once until three failures, and always retries hooks; `daemon` backs off. */
  mode: 'issue' | 'daemon';
  force?: boolean;
  /** Order now with a new key, even with `reuseKey`. */
  regenerate?: boolean;
}

export interface JobResult {
  name: string;
  /** `deployed`: only pending copies, hooks or checks ran. `waiting`: held by back-off. */
  action: 'none' | 'issued' | 'deployed' | 'waiting';
  reason: string;
  error?: CertkeepError;
  status: CertStatus;
  /** When a job next has something to do, if nothing changes on disk. */
  nextRunAt: number;
}

/** Carries out plans. It lasts as long as one reading of the config. */
export interface Engine {
  /**
   * One batch: placeholders, what is due, then each service's reload once. A certificate's failure
   * is in its result, never thrown. Batches may overlap, and share `maxConcurrentRenewals`.
   */
  run(certs: CertSettings[], options: JobOptions): Promise<JobResult[]>;
  /** Offline. Resolves with the failures, by certificate name. */
  placeholders(certs: CertSettings[]): Promise<Map<string, CertkeepError>>;
  /** From disk alone. */
  status(cert: CertSettings): Promise<CertStatus>;
  /** For daemons, with a shared store: answers other hosts' challenges and reports changed names. */
  watch(onChange: (names: string[]) => void): Promise<void>;
  /** Why the shared store cannot be used now; undefined if it can, or if there is none. */
  storeProblem(): CertkeepError | undefined;
  close(): Promise<void>;
}
