// The released version leaves work of every kind behind, and today's build takes over.
import { X509Certificate } from 'node:crypto';
import { rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { newDatabase } from '../cluster/database.js';
import { eventually } from '../support/cli.js';
import { createHost, refuseOrders, useBuilds, useServers } from './support.js';

const builds = useBuilds();
const servers = useServers();

const [DONE, LOCAL, POST_RUN_OWED, RELOAD_OWED, BACKING_OFF, HELD, UNFINISHED, ADDED] =
  'done local post-run reload backing-off held unfinished added'
    .split(' ')
    .map((label) => `${label}.example.test`);
const INSTALLED = [DONE, LOCAL, POST_RUN_OWED, RELOAD_OWED];
const CERTS = {
  [DONE]: { reloadServices: ['web'] },
  [LOCAL]: { server: 'selfsigned' },
  [POST_RUN_OWED]: {},
  [RELOAD_OWED]: { reloadServices: ['mail'] },
  [BACKING_OFF]: {},
  [HELD]: {},
  [UNFINISHED]: {},
};
const OWED = [POST_RUN_OWED, 'mail', UNFINISHED].sort();
/** From this many failures in a row, `issue` keeps to the back-off too. */
const FAILURES = 3;

async function statuses(host, build) {
  const { certs } = JSON.parse((await host.run(build, 'status', '--json')).stdout);
  const lasting = ({ state, serial, retryAt, hooksPending, failures, lastError }) => {
    return { state, serial, retryAt, hooksPending, failures, code: lastError?.code };
  };
  return Object.fromEntries(certs.map((cert) => [cert.name, lasting(cert)]));
}

async function killAtFinalize(host, name) {
  const child = host.spawn(builds.released, 'issue', name);
  const remove = servers.relay.intercept(({ kind }) => {
    if (kind !== 'finalize') return undefined;
    child.kill('SIGKILL');
    return new Promise(() => {});
  });
  expect((await child.done).signal).toBe('SIGKILL');
  remove();
}

async function leftByRelease(top) {
  const { relay } = servers;
  const host = createHost(servers, CERTS, top);
  const issue = (...names) => host.run(builds.released, 'issue', ...names);
  const broken = [POST_RUN_OWED, 'mail'].map((what) => host.path(`broken-${what}`));
  for (const path of broken) writeFileSync(path, '');
  await issue(...INSTALLED);
  refuseOrders(relay, BACKING_OFF);
  for (let count = 0; count < FAILURES; count++) await issue(BACKING_OFF);
  await killAtFinalize(host, UNFINISHED);
  refuseOrders(relay, HELD, problem(429, 'rateLimited', 'too many', { 'retry-after': '7200' }));
  await issue(HELD);

  const before = await statuses(host, builds.released);
  expect(before).toMatchObject({
    [DONE]: { state: 'valid', hooksPending: false },
    [LOCAL]: { state: 'valid', hooksPending: false },
    [POST_RUN_OWED]: { state: 'valid', hooksPending: true },
    [RELOAD_OWED]: { state: 'valid', hooksPending: true },
    [BACKING_OFF]: { state: 'placeholder', failures: FAILURES, retryAt: expect.any(String) },
    [HELD]: { state: 'placeholder', code: 'rate-limited', retryAt: expect.any(String) },
    [UNFINISHED]: { state: 'placeholder' },
  });
  expect(host.hooks().sort()).toEqual([DONE, LOCAL, RELOAD_OWED, 'web'].sort());
  const account = relay.requests.find(({ kind }) => kind === 'newOrder').protected.kid;
  for (const path of [...broken, host.path('hooks')]) rmSync(path);
  relay.reset();
  const pairs = INSTALLED.map((name) => host.read(name, 'full.pem'));
  return { host, before, account, pairs, root: host.read('selfsigned-root.pem') };
}

function expectNothingNew({ pairs }, host) {
  const { relay } = servers;
  expect({ orders: relay.count('newOrder'), accounts: relay.count('newAccount') }).toEqual({
    orders: 0,
    accounts: 0,
  });
  const changed = INSTALLED.filter((name, index) => host.read(name, 'full.pem') !== pairs[index]);
  expect(changed).toEqual([]);
}

async function expectTakenOver(left) {
  const { host, before } = left;
  const { stderr } = await host.run(builds.today, 'issue');
  expectNothingNew(left, host);
  expect(host.hooks().sort(), stderr).toEqual(OWED);
  const settled = { state: 'valid', hooksPending: false, code: undefined };
  expect(await statuses(host, builds.today)).toMatchObject({
    ...before,
    [POST_RUN_OWED]: settled,
    [RELOAD_OWED]: settled,
    [UNFINISHED]: settled,
  });
}

async function expectSameAccountAndLocalCa({ account, root }, host) {
  const { relay } = servers;
  host.configure({ ...CERTS, [ADDED]: {} });
  const { status, stderr } = await host.run(builds.today, 'issue', '--force', ADDED, LOCAL);
  expect(status, stderr).toBe(0);
  expect(relay.count('newAccount')).toBe(0);
  const orders = relay.requests.filter(({ kind }) => kind === 'newOrder');
  expect(orders.map((order) => order.protected.kid)).toEqual([account]);
  expect(host.read('selfsigned-root.pem')).toBe(root);
  const [last] = host
    .read(LOCAL, 'fullchain.pem')
    .split(/(?=-----BEGIN)/)
    .reverse();
  expect(new X509Certificate(last).verify(new X509Certificate(root).publicKey)).toBe(true);
}

test("issue takes over the release's state directory, and does only what was left", async () => {
  const left = await leftByRelease();
  expect(await statuses(left.host, builds.today)).toEqual(left.before);
  await expectTakenOver(left);
  await expectTakenOver(left);
  await expectSameAccountAndLocalCa(left, left.host);
});

test("the daemon takes over the release's state directory, and does only what was left", async () => {
  const left = await leftByRelease();
  const daemon = left.host.spawn(builds.today, 'daemon');
  onTestFinished(() => (daemon.kill('SIGKILL'), daemon.done));
  await eventually(
    async () => {
      const now = await statuses(left.host, builds.today);
      expect(now[UNFINISHED].state, daemon.output.stderr).toBe('valid');
      expect(Object.keys(now).filter((name) => now[name].hooksPending)).toEqual([]);
    },
    { intervalMs: 500 },
  );
  daemon.kill();
  await daemon.done;
  expect(left.host.hooks().sort()).toEqual(OWED);
  await expectTakenOver(left);
});

test("an upgraded host and a new one take over the release's PostgreSQL store", async () => {
  const top = { store: (await newDatabase(servers.postgres)).files };
  const left = await leftByRelease(top);
  expect(await statuses(left.host, builds.today)).toEqual(left.before);
  await expectTakenOver(left);

  // It has no files of its own, so all that it knows comes from the database.
  const newcomer = createHost(servers, CERTS, top);
  await newcomer.run(builds.today, 'issue');
  expectNothingNew(left, newcomer);
  expect(newcomer.hooks().sort()).toEqual([...INSTALLED, UNFINISHED, 'web', 'mail'].sort());
  await expectSameAccountAndLocalCa(left, newcomer);
});
