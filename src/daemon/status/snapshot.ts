import type { CertStatus } from '../../reconcile/engine.js';
import type { CertkeepError } from '../../system/errors.js';

/** All that the status server shows, at one moment. */
export interface Snapshot {
  now: number;
  certs: CertStatus[];
  /** Undefined without a shared store. */
  store: { problem: CertkeepError | undefined } | undefined;
  /** Why the config was refused when it was last reread. */
  configError: CertkeepError | undefined;
  unsentNotifications: number;
}
