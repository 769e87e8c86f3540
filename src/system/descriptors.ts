import { readFileSync } from 'node:fs';

/** All limits on work are stated for a process that may open this many files. */
const STATED_FOR = 1024;
const MOST_GROWTH = 16;

let share: number | undefined;

function openFilesLimit(): number {
  try {
    const limit = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1];
    return limit === undefined ? Infinity : Number(limit);
  } catch {
    return STATED_FOR;
  }
}

/** A limit on work that holds file descriptors, in proportion to how many this process may have. */
export function scaled(limit: number): number {
  share ??= Math.min(openFilesLimit() / STATED_FOR, MOST_GROWTH);
  // Node needs some descriptors of its own, so under a low limit the rest shrinks faster.
  return Math.max(1, Math.floor(limit * (share < 1 ? share ** 1.25 : share)));
}

/** The same, for a limit that more descriptors must not raise. */
export function atMost(limit: number): number {
  return Math.min(limit, scaled(limit));
}
