import type { openCrlChecker } from '../acme/crl.js';
import type { openIssuers } from '../acme/issuers.js';
import type { Solvers } from '../challenges/solvers.js';
import { alone, type Sharing } from '../cluster/sharing.js';
import type { Config } from '../config/settings.js';
import { openFileStore } from '../state/files.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { createLimiter, type Limiter } from '../system/retry.js';

/** What jobs share. Each part is loaded and opened when a job first needs it. */
export interface Services {
  /** This host's own records and locks. */
  host: Store;
  /** `maxConcurrentRenewals`: a place is held from an order's first request to its last. */
  orders: Limiter;
  sharing(): Promise<Sharing>;
  issuers(): Promise<ReturnType<typeof openIssuers>>;
  solvers(): Promise<Solvers>;
  crls(): Promise<ReturnType<typeof openCrlChecker>>;
  close(): Promise<void>;
}

export function openServices(config: Config, context: Context): Services {
  const host = openFileStore(config.stateDir);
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

  const sharing = lazily(async () => {
    if (!config.store) return alone(host);
    return (await import('../cluster/open.js')).openSharing(config, host, context);
  });
  return {
    host,
    orders: createLimiter(config.maxConcurrentRenewals ?? 5),
    sharing,
    issuers: lazily(async () => {
      const { stateDir, acceptTerms } = config;
      const { store } = await sharing();
      return (await import('../acme/issuers.js')).openIssuers({ store, stateDir, acceptTerms });
    }),
    solvers: lazily(async () => (await import('../challenges/solvers.js')).openSolvers(context)),
    crls: lazily(async () => (await import('../acme/crl.js')).openCrlChecker(host)),
    async close() {
      for (const part of opened.splice(0).reverse()) await part.close();
    },
  };
}
