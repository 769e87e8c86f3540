// How much work is under way at once. Each kind has its own limit, and each CA and DNS host its own
// share, so that whatever is stuck holds up only the certificates that depend on it.
import type { CertSettings } from '../config/settings.js';
import { atMost, scaled } from '../system/descriptors.js';
import { allOf, createPatientLimiter, limiterFor } from '../system/limits.js';
import { createLimiter, createTurns, type Limiter } from '../system/retry.js';

export interface Limits {
  /** An order, from its first request to its last. */
  orders(cert: CertSettings): Limiter;
  /** An order's first request to this server, until the CA has taken or refused the order. */
  firstRequests(server: string): Window;
  /** One order at a time for each CA and set of names. */
  sameNames: ReturnType<typeof createTurns>;
  /** What is asked of a CA or DNS host without an order. */
  checks(cert: CertSettings): Limiter;
  /** Copies and `postRun`. Hooks that hang make room for others. */
  hooks: Limiter;
  placeholders: Limiter;
  /** Writing a generation, which keeps eight files open. */
  installs: Limiter;
}

/** A limit that starts small, and grows with each piece of work that goes well. */
export interface Window {
  /** `leave` counts once, however often it is called. */
  enter(signal: AbortSignal): Promise<{ leave(widen: boolean): void }>;
  narrow(): void;
  /** No limit, until the next piece of work goes well. */
  open(): void;
}

/** An order has some seven requests, so eight first ones at a time keep a CA's 48 sockets busy. */
const FIRST_REQUESTS = { atFirst: 2, atMost: 8 };

function createWindow(): Window {
  const queue = createLimiter(1);
  let [size, taken] = [FIRST_REQUESTS.atFirst, 0];
  let wakeFirst = (): void => undefined;

  async function take(signal: AbortSignal): Promise<void> {
    while (taken >= size) {
      signal.throwIfAborted();
      await new Promise<void>((resolve) => {
        wakeFirst = resolve;
        signal.addEventListener('abort', wakeFirst);
      });
      signal.removeEventListener('abort', wakeFirst);
    }
    taken++;
  }

  return {
    async enter(signal) {
      await queue(() => take(signal), signal);
      let isIn = true;
      const leave = (widen: boolean): void => {
        if (!isIn) return;
        isIn = false;
        taken--;
        if (widen) size = Math.min(size + 1, FIRST_REQUESTS.atMost);
        wakeFirst();
      };
      return { leave };
    },
    narrow: () => void (size = 1),
    open: () => void (size = Infinity),
  };
}

/** A provider's name and its credentials' files are all that tells DNS hosts apart offline. */
function dnsHostsOf(cert: CertSettings): { providers: string[]; hosts: string[] } {
  const used = [cert.challenge, ...Object.values(cert.perDomain)].filter(
    (challenge) => challenge?.kind === 'dnsProvider',
  );
  const hosts = used.map(({ provider, dns }) =>
    JSON.stringify([provider, dns.environmentFile, dns.credentialFiles]),
  );
  // In one order for all, so that no two jobs each have a place that the other waits for.
  const sorted = (keys: string[]): string[] => [...new Set(keys)].sort();
  return { providers: sorted(used.map(({ provider }) => provider)), hosts: sorted(hosts) };
}

/** `chosen` gives `maxConcurrentRenewals`, which a daemon's config can change. */
export function createLimits(chosen: () => number | undefined): Limits {
  const allOrders = createLimiter(scaled(140));
  const ordersAtCa = limiterFor(atMost(100));
  const ordersAtProvider = limiterFor(atMost(80));
  const ordersAtDnsHost = limiterFor(atMost(40));
  const allChecks = createPatientLimiter(16, scaled(32));
  const checksAtCa = limiterFor(atMost(16));
  const cleanUpsAtDnsHost = limiterFor(atMost(4));
  const windows = new Map<string, Window>();
  let fixed: { limit: number; limiter: Limiter } | undefined;
  return {
    orders(cert) {
      const limit = chosen();
      if (limit !== undefined) {
        if (fixed?.limit !== limit) fixed = { limit, limiter: createLimiter(limit) };
        return allOf([fixed.limiter, allOrders]);
      }
      const { providers, hosts } = dnsHostsOf(cert);
      const dns = [...hosts.map(ordersAtDnsHost), ...providers.map(ordersAtProvider)];
      return allOf([...dns, ordersAtCa(cert.ca.server), allOrders]);
    },
    firstRequests(server) {
      const window = windows.get(server) ?? createWindow();
      windows.set(server, window);
      return window;
    },
    sameNames: createTurns(),
    checks(cert) {
      const dns = dnsHostsOf(cert).hosts.map(cleanUpsAtDnsHost);
      return allOf([...dns, checksAtCa(cert.ca.server), allChecks]);
    },
    hooks: createPatientLimiter(16, scaled(48)),
    placeholders: createLimiter(atMost(30)),
    installs: createLimiter(Math.min(30, scaled(10))),
  };
}
