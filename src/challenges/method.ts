import { createHash } from 'node:crypto';
import { createLimiter } from '../system/retry.js';
import type { Challenge, Solver } from './solver.js';

/** One way of answering challenges. A solver has one for each distinct choice of its certificate. */
export type Method = Omit<Solver, 'typeFor'>;

export function digestOf({ keyAuthorization }: Challenge): Buffer {
  return createHash('sha256').update(keyAuthorization).digest();
}

/** `Promise.all` that lets everything finish first, so no clean-up overtakes a late write. */
export async function allFinished<T>(work: Promise<T>[]): Promise<T[]> {
  return (await Promise.allSettled(work)).map((result) => {
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  });
}

const PARALLEL_NAMES = 16;

/** Does `work` once for each distinct name, a few at a time. The first failure ends the rest. */
export function forEachName<T extends { name: string }, R>(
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
  return allFinished([...names].map((name) => limit(() => one(name))));
}
