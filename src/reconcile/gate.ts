import { MINUTE, SECOND } from '../system/time.js';

const QUIET_MS = SECOND;
const PATIENT_QUIET_MS = MINUTE;
const LONGEST_MS = 20 * SECOND;

export interface Gate<T> {
  /** This job has reached its reloads. Resolves with what its group shares. */
  join(): Promise<T>;
  /** This job needs no reload. */
  leave(): void;
}

/**
 * Holds a batch's jobs until all have arrived, so that a service is reloaded once. It also opens
 * after a quiet spell, short if it is impatient, so that a stuck job does not keep the others waiting.
 */
export function createGate<T>(jobs: number, impatient: boolean, open: () => T): Gate<T> {
  let expected = jobs;
  let waiting: ((shared: T) => void)[] = [];
  let quiet: NodeJS.Timeout | undefined;
  let longest: NodeJS.Timeout | undefined;

  function release(): void {
    clearTimeout(quiet);
    clearTimeout(longest);
    longest = undefined;
    const shared = open();
    for (const resolve of waiting) resolve(shared);
    waiting = [];
  }

  function arrive(): void {
    expected--;
    if (waiting.length === 0) return;
    if (expected === 0) release();
    else {
      clearTimeout(quiet);
      quiet = setTimeout(release, impatient ? QUIET_MS : PATIENT_QUIET_MS);
      if (impatient) longest ??= setTimeout(release, LONGEST_MS);
    }
  }

  return {
    join: () =>
      new Promise((resolve) => {
        waiting.push(resolve);
        arrive();
      }),
    leave: arrive,
  };
}
