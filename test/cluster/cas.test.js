import { expect, onTestFinished, test } from 'vitest';
import { PostgresStore } from '../../src/cluster/postgres/store.js';
import { digestOf } from '../../src/state/digests.js';
import { DAY, HOUR, MINUTE } from '../../src/system/time.js';
import { dnsChallenge } from '../e2e/site.js';
import { limited } from '../reconcile/cas.js';
import { eventually } from '../support/cli.js';
import { context, dump } from './database.js';
import { newHost, useLab } from './hosts.js';

const lab = useLab();
const NAME = 'www.example.test';

function limitAccount() {
  const refusal = limited('too many new orders', 'new-orders-per-account', 7200);
  return lab.relay.intercept(({ kind }) => kind === 'newOrder' && refusal);
}

test("an account's limit binds another host's other certificates, and its status shows that", async () => {
  limitAccount();
  const defaults = dnsChallenge(lab.bind);
  const hosts = [NAME, 'other.example.test'].map((name) =>
    newHost(lab, { [name]: {} }, { defaults }),
  );
  for (const host of hosts) expect((await host.run('issue')).status).toBe(1);
  expect(lab.relay.count('newOrder')).toBe(1);
  expect(await hosts[1].status()).toMatchObject([
    { holds: [{ scope: 'account' }], lastError: { code: 'rate-limited' } },
  ]);
  expect((await hosts[1].run('status')).stdout).toMatch(
    /too many new[^]*On hold \(account\) until/,
  );
});

test('a hold ends at one time on all hosts, whatever their clocks, and outlasts a restore', async () => {
  const defaults = dnsChallenge(lab.bind);
  const hostAt = (skewMs, name) => newHost(lab, { [name]: {} }, { defaults, skewMs });
  const witness = newHost(lab, { [NAME]: { server: 'selfsigned' } });
  await witness.issue();
  const restore = await dump(lab.url, 'clean');
  const allow = limitAccount();
  const behind = hostAt(-120 * DAY, 'behind.example.test');
  expect((await behind.run('issue')).status).toBe(1);
  allow();

  // The hold comes back from a host that has only read it.
  await witness.issue();
  await restore();
  await witness.issue();
  const [ahead, right] = [hostAt(120 * DAY, 'ahead.example.test'), hostAt(0, 'right.example.test')];
  for (const host of [ahead, right]) expect((await host.run('issue')).status).toBe(1);
  expect(lab.relay.count('newOrder')).toBe(1);
  const [{ holds }] = await right.status();
  expect(holds).toMatchObject([{ scope: 'account' }]);
  expect(Math.abs(Date.parse(holds[0].until) - Date.now() - 2 * HOUR)).toBeLessThan(10 * MINUTE);
});

test("when a hold has ended, one host's order goes first, and its refusal binds the other", async () => {
  const defaults = dnsChallenge(lab.bind);
  const hostFor = (label) => newHost(lab, { [`${label}.example.test`]: {} }, { defaults });
  // A raised limit: its tokens come back faster than any host can use them.
  const brief = limited('too many new orders (999999999)', 'new-orders-per-account', 1);
  const allow = lab.relay.intercept(({ kind }) => kind === 'newOrder' && brief);
  const refused = hostFor('refused');
  expect((await refused.run('issue')).status).toBe(1);
  allow();
  await eventually(async () => expect((await refused.status())[0].holds).toEqual([]));
  lab.relay.reset();
  limitAccount();

  // Both are kept at the gate, and then set off together.
  const store = new PostgresStore(lab.files, context);
  onTestFinished(() => store.close());
  const gate = await store.lock('first-orders', digestOf(lab.relay.directoryUrl), context.signal);
  const hosts = ['first', 'second'].map(hostFor);
  const runs = hosts.map((host) => host.start('issue'));
  for (const run of runs) await run.logs('ordering');
  expect(lab.relay.count('newOrder')).toBe(0);
  await gate.release();
  for (const run of runs) expect((await run.done).status).toBe(1);
  expect(lab.relay.count('newOrder')).toBe(1);
  for (const host of hosts)
    expect((await host.status())[0].holds).toMatchObject([{ scope: 'account' }]);
});

test("a fallback's certificate is shared like any other, and supersedes no host's settings", async () => {
  const allow = limitAccount();
  const fallback = [{ server: lab.pebble.directoryUrl, serverCaFile: lab.pebble.caFile }];
  const defaults = dnsChallenge(lab.bind);
  const first = newHost(lab, { [NAME]: { fallback } }, { defaults });
  const second = newHost(lab, { [NAME]: {} }, { defaults });
  expect((await first.issue()).stdout).toContain('issued by a fallback CA');
  const pair = first.pair(NAME);
  allow();
  for (const host of [second, first]) {
    await host.issue();
    expect(host.pair(NAME) === pair).toBe(true);
    expect(await host.status()).toMatchObject([
      { state: 'valid', fallback: true, lastError: null },
    ]);
  }
  expect(lab.relay.count('newOrder')).toBe(1);
});
