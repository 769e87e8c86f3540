import type { Challenge, Solver } from '../challenges/solver.js';
import type { Context } from '../system/context.js';
import type { Pair } from '../x509/types.js';

/** What an order has left outside this process, saved so that a later run can take it up. */
export interface OrderProgress {
  url?: string | undefined;
  /** Answers that may still be up. */
  challenges: Challenge[];
}

export interface OrderRequest {
  domains: string[];
  csrPem: string;
  profile?: string | undefined;
  preferredChain?: string | undefined;
  /** The full chain that this order replaces (RFC 9773 section 5). */
  replacesPem?: string | undefined;
  /** An earlier order for the same names and key. If it is of no use, a new one is placed. */
  resumeUrl?: string | undefined;
  solver: Solver;
  /** Awaited once the CA has taken a new order. */
  onPlaced?: () => Promise<void>;
  /** Awaited before answers go up, and again once they are removed. */
  saveProgress(progress: OrderProgress): Promise<void>;
}

export interface RenewalWindow {
  start: number;
  end: number;
  /** When to ask again: the CA's `Retry-After`, clamped. */
  nextCheckAt: number;
  explanationUrl?: string | undefined;
}

export const REVOCATION_REASONS = {
  unspecified: 0,
  keyCompromise: 1,
  affiliationChanged: 3,
  superseded: 4,
  cessationOfOperation: 5,
} as const;
export type RevocationReason = keyof typeof REVOCATION_REASONS;

/** A CA. A `Retry-After` that is too long to wait for comes back as the error's `retryAt`. */
export interface Issuer {
  /** Resolves with the full chain as PEM. */
  order(request: OrderRequest, context: Context): Promise<string>;
  /** Undefined when this CA offers no renewal information; `unknown` if it has none for this one. */
  renewalWindow(
    fullchainPem: string,
    context: Context,
  ): Promise<RenewalWindow | 'unknown' | undefined>;
  /**
   * Resolves with the reason that the CA took. A certificate that is already revoked counts as
   * success. With `spareKey` it fails rather than do what could have the CA block the key.
   */
  revoke(
    pair: Pair,
    reason: RevocationReason,
    context: Context,
    options?: { spareKey?: boolean },
  ): Promise<RevocationReason>;
  /** Brings the account's contact in line with the settings. No request if it already is. */
  syncContact(context: Context): Promise<void>;
}
