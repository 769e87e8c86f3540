import { readdirSync, existsSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { askServer } from '../../src/dns/query.js';
import { replyTo, startFakeServer } from './fake-server.js';

// As under a limit of 1,024 descriptors.
vi.mock('../../src/system/descriptors.js', () => ({ scaled: (limit) => limit }));

const question = { name: 'a.test', type: 'A' };
const descriptors = () => readdirSync('/proc/self/fd').length;

/** Sends `count` queries, which end with the test. Each gives its reply or its error. */
function ask(server, count, timeoutMs = 600_000) {
  const stop = new AbortController();
  const all = Array.from({ length: count }, () =>
    askServer(server, question, { signal: stop.signal, timeoutMs }).catch((error) => error),
  );
  const end = () => (stop.abort(), Promise.all(all));
  onTestFinished(end);
  return { replies: Promise.all(all), end };
}

const silent = () => startFakeServer({ udp: () => undefined });
const answering = () => startFakeServer({ udp: (bytes) => replyTo(bytes) });
const rcodesOf = async ({ replies }) => new Set((await replies).map(({ rcode }) => rcode));

test.skipIf(!existsSync('/proc/self/fd'))(
  'hundreds of queries to silent servers hold at most 64 sockets, and none to another server up',
  async () => {
    const servers = [await silent(), await silent(), await silent(), await silent()];
    const healthy = await answering();
    const before = descriptors();
    for (const server of servers) ask(server, 100);
    expect(await rcodesOf(ask(healthy, 100))).toEqual(new Set([0]));
    expect(descriptors() - before).toBeGreaterThan(20);
    expect(descriptors() - before).toBeLessThanOrEqual(64);
  },
);

test("a query's time starts when it is sent, not while it waits for a socket", async () => {
  let isSilent = true;
  const server = await startFakeServer({ udp: (bytes) => (isSilent ? [] : replyTo(bytes)) });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  const ahead = ask(server, 64);
  const last = ask(server, 1, 1000);
  await vi.advanceTimersByTimeAsync(5000);
  isSilent = false;
  await ahead.end();
  expect(await rcodesOf(last)).toEqual(new Set([0]));
});

test('a query that is called off while it waits ends at once, and takes no socket with it', async () => {
  const server = await silent();
  const ahead = ask(server, 64);
  const errors = await ask(server, 200).end();
  expect(new Set(errors.map(({ name }) => name))).toEqual(new Set(['AbortError']));
  await ahead.end();
  expect(await rcodesOf(ask(await answering(), 200))).toEqual(new Set([0]));
});
