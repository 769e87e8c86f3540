import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { lockFile } from '../../src/state/flock.js';
import { tempDir } from '../support/cli.js';

const { signal } = new AbortController();
const isFree = (path) => spawnSync('flock', ['-n', path, 'true']).status === 0;

test('locks that are asked for together are each held, and a busy one holds up no other', async () => {
  const directory = tempDir();
  const paths = Array.from({ length: 25 }, (_, index) => join(directory, String(index)));
  const busy = await lockFile(paths[3], signal);

  let granted = false;
  const asked = paths.map((path) => lockFile(path, signal));
  const waiting = asked.splice(3, 1)[0].finally(() => (granted = true));
  const locks = await Promise.all(asked);
  expect(paths.filter(isFree)).toEqual([]);
  expect(granted).toBe(false);

  await busy.release();
  locks.push(await waiting);
  expect(isFree(paths[3])).toBe(false);
  await Promise.all(locks.map((lock) => lock.release()));
  expect(paths.filter(isFree)).toEqual(paths);
});
