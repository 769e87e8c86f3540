import { MINUTE, SECOND } from '../system/time.js';

const QUIET_MS = SECOND;
const PATIENT_QUIET_MS = MINUTE;
const LONGEST_MS = 20 * SECOND;

export interface Gathering<T> {
  /** This job has reached its reloads. Its whole group signs in before any of it goes on. */
  join(signIn?: (shared: T) => unknown): Promise<T>;
  /** This job needs no reload. */
  leave(): void;
}

/**
 * Keeps jobs back until all have arrived, so that their service is reloaded once. They also go on
 * after a quiet spell, short if it is impatient, so that a stuck job does not keep the others waiting.
 */
export function gather<T>(jobs: number, impatient: boolean, open: () => T): Gathering<T> {
  let expected = jobs;
  let waiting: ((shared: T) => void)[] = [];
  let quiet: NodeJS.Timeout | undefined;
  let longest: NodeJS.Timeout | undefined;

  function release(): void {
    clearTimeout(quiet);
    clearTimeout(longest);
    longest = undefined;
    const shared = open();
    for (const letThrough of waiting) letThrough(shared);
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
    join: (signIn) =>
      new Promise((resolve) => {
        waiting.push((shared) => {
          signIn?.(shared);
          resolve(shared);
        });
        arrive();
      }),
    leave: arrive,
  };
}
