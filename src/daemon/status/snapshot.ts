import type { CertStatus } from '../../reconcile/engine.js';
import type { HistoryEntry } from '../../state/history.js';
import type { CertkeepError } from '../../system/errors.js';

/** All that the status server shows, at one moment. */
export interface Snapshot {
  now: number;
  host: string;
  certs: CertStatus[];
  /** Certificates of the config that have not been read yet, and so are not in `certs`. */
  unread: number;
  /** Undefined without a shared store. */
  store: { error: CertkeepError | undefined } | undefined;
  /** Why the config was refused when it was last reread. */
  configError: CertkeepError | undefined;
  unsentNotifications: number;
  /** The last few events, newest first. */
  history: HistoryEntry[];
}
