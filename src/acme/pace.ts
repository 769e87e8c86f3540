import { atMost } from '../system/descriptors.js';
import { createLimiter, sleep } from '../system/retry.js';

/** What Let's Encrypt allows one address (letsencrypt.org/docs/rate-limits). Every CA gets the same. */
const RATES = {
  directory: { perSecond: 40, burst: 40 },
  // It allows 10. The first of a burst wait for their connections, and arrive with later ones.
  newNonce: { perSecond: 20, burst: 7 },
  newAccount: { perSecond: 5, burst: 15 },
  newOrder: { perSecond: 300, burst: 200 },
  revokeCert: { perSecond: 10, burst: 100 },
  renewalInfo: { perSecond: 1000, burst: 100 },
  other: { perSecond: 250, burst: 125 },
};

export type Endpoint = keyof typeof RATES;

const MAX_SOCKETS = 48;
const TOKEN = 1000;

/** How many requests one CA gets at a time, and how fast: a token bucket for each endpoint. */
export class Pace {
  readonly sockets = createLimiter(atMost(MAX_SOCKETS));
  /** In thousandths of a token, as of a moment on the monotonic clock. */
  readonly #buckets = new Map<Endpoint, { level: number; at: number }>();

  /** Takes a token and returns 0, or returns the milliseconds until there is one. */
  tryTake(endpoint: Endpoint): number {
    const { perSecond, burst } = RATES[endpoint];
    const now = performance.now();
    const { level, at } = this.#buckets.get(endpoint) ?? { level: Infinity, at: now };
    const left = Math.min(level + (now - at) * perSecond, burst * TOKEN) - TOKEN;
    if (left < 0) return -left / perSecond;
    this.#buckets.set(endpoint, { level: left, at: now });
    return 0;
  }

  async take(endpoint: Endpoint, signal: AbortSignal): Promise<void> {
    for (let wait; (wait = this.tryTake(endpoint)) > 0;) await sleep(wait, signal);
  }
}

const paces = new Map<string, Pace>();

/** A CA counts by address, so all of a process's accounts and connections share one pace. */
export function paceOf(server: string): Pace {
  const { origin } = new URL(server);
  const pace = paces.get(origin) ?? new Pace();
  paces.set(origin, pace);
  return pace;
}
