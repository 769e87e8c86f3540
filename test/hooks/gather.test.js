import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { gather } from '../../src/hooks/gather.js';
import { SECOND } from '../../src/system/time.js';

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

/** `groups` gets, for each job let through, the number of the opening that it shares. */
function gatheringOf(jobs, impatient) {
  const groups = [];
  let openings = 0;
  const gathering = gather(jobs, impatient, () => ++openings);
  const join = () => void gathering.join().then((group) => groups.push(group));
  return { groups, join, leave: gathering.leave };
}

test('jobs share one reload, as soon as the last has arrived', async () => {
  const { groups, join, leave } = gatheringOf(3, false);
  join();
  join();
  await vi.advanceTimersByTimeAsync(59 * SECOND);
  expect(groups).toEqual([]);
  leave();
  await vi.advanceTimersByTimeAsync(0);
  expect(groups).toEqual([1, 1]);
});

test('a stuck job holds the reloads of issue for one quiet minute, and then gets its own', async () => {
  const { groups, join } = gatheringOf(2, false);
  join();
  await vi.advanceTimersByTimeAsync(60 * SECOND);
  expect(groups).toEqual([1]);
  join();
  await vi.advanceTimersByTimeAsync(0);
  expect(groups).toEqual([1, 2]);
});

test('a stream of jobs holds the reloads of the daemon for 20 seconds at most', async () => {
  const { groups, join } = gatheringOf(100, true);
  for (let job = 0; job < 40; job++) {
    expect(groups).toEqual([]);
    join();
    await vi.advanceTimersByTimeAsync(SECOND / 2);
  }
  expect(groups).toEqual(Array(40).fill(1));
});
