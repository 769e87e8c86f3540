import { appendFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { newAgeKey } from '../config/support.js';
import { eventually, tempDir } from '../support/cli.js';
import { dump, recreate, sql, storeFiles } from './database.js';
import {
  holdFirst,
  inner,
  newHost,
  untilDaemonsJoin,
  untilIdentical,
  useCerts,
  useLab,
  www,
} from './hosts.js';

const lab = useLab();
const certs = useCerts(lab);

const accountOf = async (host) => (await host.json('account', 'show')).accounts[0];
const tables = () => sql(lab.url, `SELECT FROM pg_tables WHERE tablename LIKE 'certkeep%'`);

async function timerHosts(count) {
  const hosts = Array.from({ length: count }, () => newHost(lab, certs));
  for (const host of hosts) await host.issue();
  return hosts;
}

test('three daemons keep their account, root and newest pairs through each kind of restore, and a new key', async () => {
  const hosts = [0, 1, 2].map(() => newHost(lab, certs));
  await hosts[0].issue();
  const daemons = hosts.map((host) => host.start());
  await untilIdentical(hosts, [www, inner]);
  const restores = {};
  for (const format of ['plain', 'clean', 'custom']) restores[format] = await dump(lab.url, format);

  // All that the dumps lack: another key for the account, and other pairs.
  await hosts[1].json('account', 'rotate-key');
  await hosts[1].issue('--force');
  await untilIdentical(hosts, [www, inner]);
  const account = await accountOf(hosts[0]);
  const holdings = (host) => [host.pair(www), host.pair(inner), host.root()];
  const newest = holdings(hosts[1]);

  for (const [format, pause] of Object.keys(restores).flatMap((one) => [[one], [one, true]])) {
    const before = daemons.map(({ output }) => output.stderr.length);
    if (pause || format === 'plain') await recreate(lab);
    // The pause lasts until every daemon has met the empty database.
    for (const [index, { output }] of pause ? daemons.entries() : []) {
      await eventually(() => output.stderr.includes('holds no shared store', before[index]));
    }
    await restores[format]();

    const newcomer = newHost(lab, certs);
    await newcomer.issue();
    expect(holdings(newcomer), format).toEqual(newest);
    expect(await accountOf(newcomer), format).toEqual(account);
    await untilDaemonsJoin(lab, 3);
  }

  const next = await storeFiles(lab.url);
  appendFileSync(lab.files.keyFile, readFileSync(next.keyFile));
  await hosts[2].json('store', 'rotate-key', next.keyFile);
  await untilDaemonsJoin(lab, 3);
  const latest = newHost(lab, certs, { store: next });
  await latest.issue();
  expect([holdings(latest), await accountOf(latest)]).toEqual([newest, account]);

  for (const host of hosts) {
    expect(holdings(host)).toEqual(newest);
    expect(host.hooks()).toHaveLength(4);
  }
  expect(lab.relay.count('newOrder')).toBe(2);
  const registrations = lab.relay.requests.filter(
    ({ kind, status }) => kind === 'newAccount' && status === 201,
  );
  expect(registrations).toHaveLength(1);
}, 230_000);

test('a host that joins after an older dump was restored never installs the revoked certificate', async () => {
  const [first] = await timerHosts(1);
  const restore = await dump(lab.url, 'clean');
  const revoked = await first.run('revoke', www, '--reason', 'keyCompromise');
  expect(revoked.status, revoked.stderr).toBe(0);
  await restore();

  const newcomer = newHost(lab, certs);
  expect((await newcomer.run('issue')).stderr).toContain('certkeep store forget');
  expect((await newcomer.status())[0]).toMatchObject({
    state: 'placeholder',
    lastError: { code: 'store-restored' },
  });
  newcomer.start();
  await untilDaemonsJoin(lab, 1);
  await first.issue();
  await untilIdentical([first, newcomer], [www, inner]);
  expect(newcomer.hooks()).toHaveLength(2);
  expect(lab.relay.count('newOrder')).toBe(2);
});

test('when every host is lost, new ones take the dump once the old are forgotten', async () => {
  const [lost] = await timerHosts(1);
  const restore = await dump(lab.url);
  await recreate(lab);
  await restore();
  const heir = newHost(lab, certs);
  const [{ id, awaited }] = (await heir.json('store', 'hosts')).hosts;
  expect(awaited).toBe(true);
  await heir.json('store', 'forget', id);
  await heir.issue();
  expect([heir.pair(www), heir.root()]).toEqual([lost.pair(www), lost.root()]);
});

test('an emptied store is not begun anew until one host accepts it, and then all give back', async () => {
  const [first, second] = await timerHosts(2);
  const account = await accountOf(first);
  await first.run('revoke', inner, '--reason', 'keyCompromise', '--no-replace');
  const compromised = first.leaf(inner).publicKey;
  await recreate(lab);

  const refused = await second.run('issue', '--force');
  expect([refused.status, await tables()]).toEqual([1, []]);
  expect(refused.stderr).toContain('certkeep store accept');
  expect(refused.stderr).not.toContain('contact');
  expect((await second.status())[0].state).toBe('valid');

  // This host made neither the account nor the root, and has not heard of the revocation.
  await second.json('store', 'accept');
  await second.issue();
  expect(await accountOf(second)).toEqual(account);
  await first.issue();
  const newcomer = newHost(lab, certs);
  await newcomer.issue();
  expect([newcomer.pair(www), newcomer.root()]).toEqual([first.pair(www), second.root()]);
  expect(newcomer.leaf(inner).publicKey.equals(compromised)).toBe(false);
  expect([lab.relay.count('newAccount'), lab.relay.count('newOrder')]).toEqual([1, 1]);
});

test('another store is refused until it is accepted, and the old local CA is set aside', async () => {
  const local = { [inner]: certs[inner] };
  const host = newHost(lab, local);
  await host.issue();
  const [root, pair] = [host.root(), host.pair(inner)];
  await recreate(lab);
  const stranger = newHost(lab, local);
  await stranger.issue();

  expect((await host.run('issue')).status).toBe(1);
  expect((await host.status())[0].lastError.code).toBe('store-replaced');
  expect([host.root(), host.pair(inner)]).toEqual([root, pair]);

  await host.json('store', 'accept');
  await host.issue();
  expect([host.root(), host.pair(inner)]).toEqual([stranger.root(), stranger.pair(inner)]);
  const folder = host.file('.certkeep', 'set-aside');
  const [kept] = readdirSync(folder);
  expect(JSON.parse(readFileSync(`${folder}/${kept}`, 'utf8')).rootPem).toBe(root);
});

test('an order that is under way when a dump is restored is finished, not placed again', async () => {
  const [host] = await timerHosts(1);
  const before = host.pair(www);
  const restore = await dump(lab.url, 'clean');
  const held = holdFirst(lab.relay, 'certificate');
  const ordering = host.run('regenerate', www);
  const release = await held;
  await restore();
  release();
  await ordering;
  await host.issue();
  expect(host.pair(www)).not.toBe(before);
  expect(lab.relay.count('newOrder')).toBe(2);
});

test('a host that leaves the fleet keeps the account and the root', async () => {
  const [first, second] = await timerHosts(2);
  second.configure(certs, { store: undefined });
  await second.issue('--force');
  expect(second.root()).toBe(first.root());
  expect(lab.relay.count('newAccount')).toBe(1);
});

test('a backup that any host takes once the database is lost is enough to begin again', async () => {
  const [first, second] = await timerHosts(2);
  const account = await accountOf(first);
  const { identity, recipient } = await newAgeKey();
  const [file, key] = ['certs.age', 'key.txt'].map((name) => join(tempDir(), name));
  writeFileSync(key, identity);
  await recreate(lab);
  const taken = await second.run('backup', file, '--recipient', recipient);
  expect([taken.status, await tables()], taken.stderr).toEqual([0, []]);
  expect(taken.stderr).toContain("this host's copies");

  const [heir, next] = [newHost(lab, certs), newHost(lab, certs)];
  await heir.json('restore', file, '--identity', key);
  for (const host of [heir, next]) await host.issue();
  expect([next.pair(www), next.root()]).toEqual([first.pair(www), first.root()]);
  expect(await accountOf(next)).toEqual(account);
  expect([lab.relay.count('newAccount'), lab.relay.count('newOrder')]).toEqual([1, 1]);
});
