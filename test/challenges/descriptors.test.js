import { setMaxListeners } from 'node:events';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { openProviders } from '../../src/challenges/providers.js';
import { lookUp } from '../../src/dns/query.js';
import { silentLogger } from '../../src/system/context.js';
import { never, replyTo, startFakeServer } from '../dns/fake-server.js';
import { tempDir } from '../support/cli.js';
import { challengeFor, solverFor } from './support.js';

// The limits of a process that may open 1,024 files, whatever this machine allows.
vi.mock('../../src/system/descriptors.js', () => ({ scaled: (n) => n, atMost: (n) => n }));

setMaxListeners(0, never);
const times = (count, work) => Array.from({ length: count }, (_, index) => work(index));
const withProc = test.skipIf(!existsSync('/proc/self/fd'));

/** The most descriptors that this process held during `work`, beyond those it had before. */
async function descriptorsFor(work) {
  const count = () => readdirSync('/proc/self/fd').length;
  const before = count();
  let [most, isDone] = [before, false];
  const done = Promise.all(work()).finally(() => (isDone = true));
  for (; !isDone; await setImmediate()) most = Math.max(most, count());
  await done;
  return most - before;
}

withProc('a hundred orders write to a webroot with few descriptors', async () => {
  const path = tempDir();
  const solver = await solverFor({ kind: 'webroot', path });
  const present = () => solver.present(times(5, () => challengeFor('example.test')));
  expect(await descriptorsFor(() => times(100, present))).toBeLessThan(80);
  expect(readdirSync(join(path, '.well-known/acme-challenge'))).toHaveLength(500);
});

withProc('hundreds of lookups at one name server use few descriptors', async () => {
  const { address } = await startFakeServer({ udp: (bytes) => replyTo(bytes) });
  const resolver = { resolvers: [address], signal: never };
  const ask = (index) => lookUp(`n${index}.example.test`, 'TXT', resolver);
  expect(await descriptorsFor(() => times(300, ask))).toBeLessThan(80);
});

test("a user's provider gets a bounded number of calls at once", async () => {
  const path = join(tempDir(), 'provider.mjs');
  writeFileSync(
    path,
    `let open = 0;
     async function call([seen]) {
       seen.push(++open);
       await new Promise(setImmediate);
       open--;
     }
     export default () => ({ add: call, remove: call });`,
  );
  const credentials = { digest: '', declared: () => ({}) };
  const provider = await openProviders().get(path, credentials, silentLogger);
  const seen = [];
  await Promise.all(times(100, (n) => provider[n % 2 ? 'add' : 'remove']([seen], never)));
  expect([seen.length, Math.max(...seen)]).toEqual([100, 32]);
});
