import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { serveWebroot } from '../../pebble/lab.js';
import { freePort, problem } from '../../pebble/servers.js';
import { sql } from './database.js';
import { eventually, tempDir } from '../support/cli.js';
import { holdFirst, newHost, untilDaemonsJoin, untilIdentical, useLab } from './hosts.js';

const lab = useLab();
const name = 'www.example.test';
let webroot, web;
beforeAll(async () => {
  webroot = tempDir();
  web = await serveWebroot(webroot, lab.pebble.httpPort);
});
afterAll(() => web?.stop());

const host = (top) => newHost(lab, { [name]: { webroot } }, top);

test.each(['challenge', 'finalize', 'certificate'])(
  'another host finishes the order of one that is killed at the %s request',
  async (kind) => {
    const [doomed, survivor] = [host(), host()];
    const held = holdFirst(lab.relay, kind);
    const ordering = doomed.start();
    await held;
    survivor.start();
    await untilDaemonsJoin(lab, 2);
    ordering.kill('SIGKILL');
    await untilIdentical([survivor], [name]);

    await doomed.issue();
    expect(doomed.pair(name)).toBe(survivor.pair(name));
    expect(lab.relay.count('newOrder')).toBe(1);
    const challenges = `SELECT FROM certkeep_records WHERE collection = 'challenges'`;
    expect(await sql(lab.url, challenges)).toEqual([]);
  },
);

test.each(['newOrder', 'finalize'])(
  'an order survives a restart of PostgreSQL at the %s request',
  async (kind) => {
    const hosts = [host(), host()];
    const held = holdFirst(lab.relay, kind);
    hosts[0].start();
    const release = await held;
    const waiting = hosts[1].start();
    await untilDaemonsJoin(lab, 2);
    // Its pause before it takes a freed lock is short, and a slow machine could outlast it.
    waiting.kill('SIGSTOP');
    await lab.postgres.restart();
    await untilDaemonsJoin(lab, 1);
    release();
    await untilIdentical([hosts[0]], [name]);
    waiting.kill('SIGCONT');

    await untilIdentical(hosts, [name]);
    expect(lab.relay.count('newOrder')).toBe(1);
    expect(hosts.map((each) => each.hooks())).toEqual([[name], [name]]);
  },
);

test("one host's Retry-After binds the others", async () => {
  const limited = problem(429, 'rateLimited', 'too many', { 'retry-after': '86400' });
  lab.relay.intercept((request) => request.kind === 'newOrder' && limited);
  const [first, second] = [host(), host()];
  expect((await first.run('issue')).status).toBe(1);
  expect((await second.run('issue')).status).toBe(1);
  expect(lab.relay.count('newOrder')).toBe(1);
  expect((await second.status())[0].retryAt).toBe((await first.status())[0].retryAt);
});

test('a back-off is shared between hosts whose webroots differ', async () => {
  lab.relay.intercept(({ kind }) => kind === 'newOrder' && problem(403, 'unauthorized', 'no'));
  for (let hosts = 0; hosts < 4; hosts++) {
    const result = await newHost(lab, { [name]: { webroot: tempDir() } }).run('issue');
    expect(result.status).toBe(1);
  }
  expect(lab.relay.count('newOrder')).toBe(3);
});

test('a daemon reports an outage, keeps its pair, and catches up afterwards', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const notices = `${tempDir()}/notices`;
  const notify = [{ command: `cat >> ${notices}` }];
  const watcher = host({ listenStatus: address, notify });
  const metrics = async () => (await fetch(`http://${address}/metrics`)).text();
  watcher.start();
  await untilIdentical([watcher], [name]);
  const before = watcher.pair(name);

  await lab.postgres.halt();
  try {
    await eventually(async () => {
      const [status] = await watcher.status();
      expect(status).toMatchObject({ state: 'valid', lastError: { code: 'store-unreachable' } });
      expect(await metrics()).toMatch(/^certkeep_store_up 0$/m);
      expect(readFileSync(notices, 'utf8')).toContain('store-unreachable');
    });
    expect((await watcher.run('issue', '--force')).status).toBe(1);
    expect(watcher.pair(name)).toBe(before);
  } finally {
    await lab.postgres.start();
  }

  const other = host();
  await other.issue('--force');
  await eventually(async () => {
    expect(watcher.pair(name)).toBe(other.pair(name));
    expect((await watcher.status())[0].lastError).toBeNull();
    expect(await metrics()).toMatch(/^certkeep_store_up 1$/m);
  });
  expect(lab.relay.count('newOrder')).toBe(2);
});

test('adding a store uploads the account and the certificate', async () => {
  const first = host();
  first.configure({ [name]: { webroot } }, { store: undefined });
  await first.issue();
  first.configure({ [name]: { webroot } });
  await first.issue();

  const second = newHost(lab, { [name]: { webroot }, 'more.example.test': { webroot } });
  await second.issue();
  expect(second.pair(name)).toBe(first.pair(name));
  expect(first.hooks()).toEqual([name]);
  expect([lab.relay.count('newAccount'), lab.relay.count('newOrder')]).toEqual([1, 2]);
});
