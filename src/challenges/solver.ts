export type ChallengeType = 'http-01' | 'dns-01' | 'tls-alpn-01';

export interface Challenge {
  type: ChallengeType;
  /** As the config has it: a wildcard keeps its `*.`. */
  domain: string;
  /** Checked to be base64url before it gets here. */
  token: string;
  /** RFC 8555 section 8.1: token, a dot, and the account key's thumbprint. Never its digest. */
  keyAuthorization: string;
}

/** Proves the names of one certificate, each in the way that its settings choose. */
export interface Solver {
  typeFor(domain: string): ChallengeType;
  /** What `check` tells of the providers in use. */
  notes?: string[];
  /** Looks at all of an order's challenges, so that `pauseAfter` knows which do not fit together. */
  prepare?(challenges: Challenge[]): Promise<void>;
  /** Defined for a name that must be proved on its own: the milliseconds before the next such. */
  pauseAfter(domain: string): number | undefined;
  /** Puts up all the answers together, and resolves once the CA can see them. */
  present(challenges: Challenge[]): Promise<void>;
  /**
   * Removes the answers, also those of a `present` that failed or that another process left.
   * It has its own deadline, and so works after the run's signal has aborted.
   */
  cleanUp(challenges: Challenge[]): Promise<void>;
}
