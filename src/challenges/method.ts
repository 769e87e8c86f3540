import { createHash } from 'node:crypto';
import { createLimiter, finishAll } from '../system/retry.js';
import type { Claim } from './name-turns.js';
import type { Challenge, Solver } from './solver.js';

/** One way of answering challenges. A solver has one for each distinct choice of its certificate. */
export interface Method
  extends Pick<Solver, 'prepare' | 'present' | 'cleanUp'>, Partial<Pick<Solver, 'pauseAfter'>> {
  /** The DNS names at which these answers must take turns with other orders. */
  claimsFor?(challenges: Challenge[]): Promise<Claim[]>;
  note?: string | undefined;
}

export function digestOf({ keyAuthorization }: Challenge): Buffer {
  return createHash('sha256').update(keyAuthorization).digest();
}

const PARALLEL_NAMES = 16;

/** Does `work` once for each distinct name, a few at a time. The first error ends the rest. */
export async function forEachName<T extends { name: string }, R>(
  items: T[],
  work: (name: string, atName: T[]) => Promise<R>,
): Promise<R[]> {
  const limit = createLimiter(PARALLEL_NAMES);
  let failed: Promise<R> | undefined;
  const one = async (name: string): Promise<R> => {
    if (failed) return failed;
    const atName = items.filter((item) => item.name === name);
    const result = work(name, atName);
    await result.catch(() => (failed ??= result));
    return result;
  };
  const names = new Set(items.map((item) => item.name));
  const results = [...names].map((name) => limit(() => one(name)));
  await finishAll(results);
  return Promise.all(results);
}

/** RFC 8555 section 8.4. A wildcard shares the name of its parent. */
export function dnsRecordOf(challenge: Challenge): { domain: string; name: string; value: string } {
  const domain = challenge.domain.replace(/^\*\./, '');
  const value = digestOf(challenge).toString('base64url');
  return { domain, name: `_acme-challenge.${domain}`, value };
}
