// How much work is under way at once. Each kind has its own limit, and each CA and DNS host its own
// share, so that whatever is stuck holds up only the certificates that depend on it.
import type { CertSettings } from '../config/settings.js';
import { atMost, scaled } from '../system/descriptors.js';
import { allOf, createPatientLimiter, limiterFor } from '../system/limits.js';
import { createLimiter, type Limiter } from '../system/retry.js';

export interface Limits {
  /** An order, from its first request to its last. */
  orders(cert: CertSettings): Limiter;
  /** What is asked of a CA or DNS host without an order. */
  checks(cert: CertSettings): Limiter;
  /** Copies and `postRun`. Hooks that hang make room for others. */
  hooks: Limiter;
  placeholders: Limiter;
  /** Writing a generation, which keeps eight files open. */
  installs: Limiter;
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
    checks(cert) {
      const dns = dnsHostsOf(cert).hosts.map(cleanUpsAtDnsHost);
      return allOf([...dns, checksAtCa(cert.ca.server), allChecks]);
    },
    hooks: createPatientLimiter(16, scaled(48)),
    placeholders: createLimiter(atMost(30)),
    installs: createLimiter(Math.min(30, scaled(10))),
  };
}
