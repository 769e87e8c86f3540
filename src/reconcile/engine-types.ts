import type { RevocationReason } from '../acme/issuer.js';
import type { CaSettings, CertSettings } from '../config/settings.js';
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
  /** With a shared store: the hosts that hold the current certificate. */
  hosts?: string[];
}

export interface JobOptions {
  /** `issue` tries at once until three failures, and always retries hooks; `daemon` backs off. */
  mode: 'issue' | 'daemon';
  force?: boolean;
  /** Order now with a new key, even with `reuseKey`. */
  regenerate?: boolean;
  /** Called as each certificate finishes. */
  onResult?: (result: JobResult) => void;
}

export interface Preview {
  name: string;
  order: boolean;
  steps: string[];
  status: CertStatus;
}

export interface JobResult {
  name: string;
  /** `deployed`: only pending copies, hooks or checks ran. `waiting`: held by back-off. */
  action: 'none' | 'issued' | 'deployed' | 'waiting';
  reason: string;
  /** It replaced a certificate that the CA had revoked, or was about to. */
  withdrawn?: boolean;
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
  /** What `run` would do, with no write and no network. */
  preview(cert: CertSettings, options: JobOptions): Promise<Preview>;
  /** Resolves with the revoked certificate's serial. */
  revoke(cert: CertSettings, reason: RevocationReason): Promise<string>;
  replaceAccount(ca: CaSettings): Promise<void>;
  /** For daemons, with a shared store: answers other hosts' challenges and reports changed names. */
  watch(onChange: (names: string[]) => void): Promise<void>;
  /** Why the shared store cannot be used now; undefined if it can, or if there is none. */
  storeProblem(): CertkeepError | undefined;
  close(): Promise<void>;
}
