import { setTimeout as delay } from 'node:timers/promises';
import { systemClock } from './context.js';
import { CertkeepError } from './errors.js';

export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  await delay(Math.min(Math.max(ms, 0), 2 ** 31 - 1), undefined, { signal });
}

export interface RetryOptions {
  signal: AbortSignal;
  attempts?: number;
  firstMs?: number;
  /** A longer `retryAt` is not waited for: the error goes to the caller. */
  maxWaitMs?: number;
  /** Which errors to try again after, in place of the transient ones. */
  again?: (error: CertkeepError) => boolean;
}

/** Repeats `work` while it throws a transient error, with growing pauses or as `retryAt` says. */
export async function retry<T>(
  work: (attempt: number) => Promise<T>,
  { signal, attempts = 4, firstMs = 200, maxWaitMs = 10_000, again }: RetryOptions,
): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await work(attempt);
    } catch (error) {
      if (!(error instanceof CertkeepError) || attempt >= attempts) throw error;
      if (!(again?.(error) ?? error.transient)) throw error;
      const asked = (error.retryAt ?? 0) - systemClock.now();
      if (asked > maxWaitMs) throw error;
      const pause = Math.min(firstMs * 3 ** (attempt - 1), maxWaitMs) * (0.75 + Math.random() / 2);
      await sleep(Math.max(asked, pause), signal);
    }
  }
}

export interface PollOptions {
  signal: AbortSignal;
  timeoutMs: number;
  firstMs?: number;
  maxMs?: number;
  /** Makes the error to throw. */
  onTimeout(): Error;
}

/**
 * Calls `check` at once and then ever more slowly, until it gives something other than undefined.
 * It may call `pauseAtLeast` to pass on a `Retry-After`; one past the deadline is a timeout at once.
 */
export async function poll<T>(
  check: (pauseAtLeast: (ms: number) => void) => Promise<T | undefined> | T | undefined,
  options: PollOptions,
): Promise<T> {
  const { signal, timeoutMs, firstMs = 50, maxMs = 2000 } = options;
  const deadline = performance.now() + timeoutMs;
  for (let pause = firstMs; ; pause = Math.min(pause * 1.6, maxMs)) {
    signal.throwIfAborted();
    let asked = 0;
    const result = await check((ms) => (asked = ms));
    if (result !== undefined) return result;
    const left = deadline - performance.now();
    if (left <= asked) throw options.onTimeout();
    await sleep(Math.max(asked, Math.min(pause, left)), signal);
  }
}

/**
 * Like `Promise.all`, but fails only once everything has ended: no write may land after the
 * clean-up that follows a failure, and one failed removal must not stop the others.
 */
export async function finishAll(work: Promise<unknown>[]): Promise<void> {
  const results = await Promise.allSettled(work);
  const failure = results.find((result) => result.status === 'rejected');
  if (failure) throw failure.reason;
}

/** Work that is still waiting when `signal` aborts leaves the queue, and never runs. */
export type Limiter = <T>(work: () => Promise<T>, signal?: AbortSignal) => Promise<T>;

/** Runs at most `limit` pieces of work at a time, first come first served. 0 is unlimited. */
export function createLimiter(limit: number): Limiter {
  const waiting = new Set<() => void>();
  let free = limit === 0 ? Infinity : limit;
  const wait = (signal?: AbortSignal) =>
    new Promise<void>((resolve, reject) => {
      signal?.throwIfAborted();
      const enter = (): void => {
        signal?.removeEventListener('abort', leave);
        resolve();
      };
      const leave = (): void => {
        waiting.delete(enter);
        reject(signal?.reason as Error);
      };
      waiting.add(enter);
      signal?.addEventListener('abort', leave, { once: true });
    });
  return async (work, signal) => {
    if (free > 0) free--;
    else await wait(signal);
    try {
      return await work();
    } finally {
      const [next] = waiting;
      if (next) {
        waiting.delete(next);
        next();
      } else free++;
    }
  };
}

/** Work that shares a key runs one piece at a time, first come first served. */
export function createTurns(): <T>(key: string, work: () => Promise<T>) => Promise<T> {
  const latest = new Map<string, Promise<unknown>>();
  return (key, work) => {
    const turn = latest.get(key)?.then(work, work) ?? work();
    latest.set(key, turn);
    return turn.finally(() => latest.get(key) === turn && latest.delete(key));
  };
}
