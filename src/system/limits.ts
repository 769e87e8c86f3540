import { createLimiter, type Limiter } from './retry.js';
import { SECOND } from './time.js';

/** Resolves, once there is a place, with the function that gives it up. */
function enter(limiter: Limiter, signal: AbortSignal | undefined): Promise<() => void> {
  return new Promise((entered, reject) => {
    limiter(() => new Promise<void>(entered), signal).catch(reject);
  });
}

/**
 * Starts `quick` pieces of work at a time. One that lasts over a second is waiting for something,
 * and makes room for the next, until `most` are under way.
 */
export function createPatientLimiter(quick: number, most: number): Limiter {
  const [starting, all] = [createLimiter(quick), createLimiter(most)];
  return (work, signal) =>
    all(async () => {
      const leave = await enter(starting, signal);
      const timer = setTimeout(leave, SECOND);
      try {
        return await work();
      } finally {
        clearTimeout(timer);
        leave();
      }
    }, signal);
}

/** A place in each, taken in this order. */
export function allOf(limiters: Limiter[]): Limiter {
  return limiters.reduce(
    (outer, inner) => (work, signal) => outer(() => inner(work, signal), signal),
  );
}

/** A limiter of its own for each key. */
export function limiterFor(limit: number): (key: string) => Limiter {
  const limiters = new Map<string, Limiter>();
  return (key) => {
    const limiter = limiters.get(key) ?? createLimiter(limit);
    limiters.set(key, limiter);
    return limiter;
  };
}
