import { appendFileSync, copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { packAdditions } from '../../src/cluster/additions.js';
import { PostgresStore } from '../../src/cluster/postgres/store.js';
import { eventually } from '../support/cli.js';
import { context, dump, newDatabase, recreate, sql, storeFiles } from './database.js';
import { newHost, untilDaemonsJoin, untilIdentical, useLab } from './hosts.js';

const lab = useLab({ acme: false });
const [www, old] = ['www.example.test', 'old.example.test'];
const certs = { [www]: {} };
const both = { ...certs, [old]: {} };

function open(files = lab.files) {
  const store = new PostgresStore(files, context);
  onTestFinished(() => store.close());
  return store;
}

/** Has the command wait for a table's lock at its first write there, and kills it then. */
async function killAtWrite(table, host, ...args) {
  const blocker = new pg.Client(lab.url);
  await blocker.connect();
  await blocker.query(`BEGIN; SELECT FROM ${table} FOR SHARE`);
  const command = host.start('store', ...args);
  const waiting = `SELECT pid FROM pg_stat_activity
    WHERE wait_event = 'transactionid' AND datname = current_database()`;
  await eventually(async () => (await sql(lab.url, waiting)).length > 0);
  command.kill('SIGKILL');
  await command.done;
  await sql(lab.url, `SELECT pg_terminate_backend(pid, 10000) FROM (${waiting}) AS found`);
  await blocker.end();
}

test('hosts lists each host, and forget drops one that is gone but no running one', async () => {
  const [running, gone] = [newHost(lab, certs), newHost(lab, both)];
  await gone.issue();
  running.start();
  await untilIdentical([running], [www]);
  await untilDaemonsJoin(lab, 1);
  const { hosts } = await gone.json('store', 'hosts');
  const [live, dead] = [true, false].map((is) => hosts.find(({ connected }) => connected === is));
  expect([live.certs, dead.certs]).toEqual([[www], [old, www]]);
  const table = (await gone.run('store', 'hosts')).stdout;
  expect(table).toMatch(`${live.id.slice(0, 8)}  connected`);
  expect(table).toMatch(new RegExp(`${dead.id.slice(0, 8)}.*this host`));
  expect([live.self, dead.self]).toEqual([false, true]);

  const refusals = [live.id, live.name, 'nobody'].map((id) => gone.run('store', 'forget', id));
  expect((await Promise.all(refusals)).map(({ status }) => status)).toEqual([1, 2, 2]);
  await killAtWrite('certkeep_records', running, 'forget', dead.id);
  const { forgotten } = await running.json('store', 'forget', dead.id.slice(0, 8));
  expect(forgotten.id).toBe(dead.id);
  expect((await running.json('store', 'hosts')).hosts).toMatchObject([{ id: live.id }]);
  await eventually(async () => expect((await running.status())[0].hosts).toHaveLength(1));
});

test("prune removes only what no host's config has, and finishes after being killed", async () => {
  const [first, second] = [newHost(lab, both), newHost(lab, both)];
  await first.issue();
  const daemon = second.start();
  await untilIdentical([first, second], [www, old]);
  const store = open();
  await store.put('later-collection', 'a', { until: 1 });
  first.configure(certs);
  await first.issue();
  expect((await first.json('store', 'prune')).removed).toEqual([]);

  second.configure(certs);
  daemon.kill('SIGHUP');
  await eventually(async () => {
    expect((await first.json('store', 'prune', '--dry-run')).removed).toEqual([old]);
  });
  expect(await store.list('certs')).toHaveLength(2);
  await killAtWrite('certkeep_holders', first, 'prune');
  expect((await first.json('store', 'prune')).removed).toEqual([old]);
  expect((await first.run('store', 'prune')).stdout).toBe('Nothing to remove.\n');
  expect(await store.list('certs')).toEqual([www]);
  expect(await sql(lab.url, 'SELECT DISTINCT cert FROM certkeep_holders')).toEqual([{ cert: www }]);
  expect(await store.get('later-collection', 'a')).toEqual({ until: 1 });
  expect(await store.list('local-ca')).toHaveLength(1);
  expect(second.pair(old)).toBe(first.pair(old));
});

test('prune keeps the last copy of a valid key, and the bar on a compromised one', async () => {
  const [gone, staying] = [newHost(lab, both), newHost(lab, { 'other.example.test': {} })];
  await gone.issue();
  await gone.run('revoke', old, '--reason', 'keyCompromise', '--no-replace');
  await staying.json('store', 'forget', (await gone.json('store', 'hosts')).hosts[0].id);
  expect(await staying.json('store', 'prune')).toMatchObject({
    removed: [old],
    kept: [{ name: www }],
  });
  const left = await open().get('certs', old);
  expect([left.current, left.compromisedKeyIds.length]).toEqual([undefined, 1]);
  expect((await staying.json('store', 'prune')).removed).toEqual([]);
});

test('prune keeps the key that a pending revocation needs', async () => {
  const host = newHost(lab, both);
  await host.issue();
  host.configure(certs);
  await host.issue();
  const store = open();
  const shared = await store.get('certs', old);
  const { pair } = shared.current;
  const error = { code: 'revocation-pending', message: 'not yet', at: 0 };
  const pending = { serial: '01', pair, server: 'selfsigned', failures: 1, retryAt: 0, error };
  const pruneWith = async (notAfter) => {
    const revocations = [{ ...pending, notAfter }];
    await store.put('certs', old, packAdditions({ ...shared, revocations }));
    return host.json('store', 'prune');
  };
  expect(await pruneWith(Date.now() * 2)).toMatchObject({ removed: [], kept: [{ name: old }] });
  expect(await pruneWith(1)).toMatchObject({ removed: [old] });
});

test('three daemons go through a new key, whether they get it before or after', async () => {
  const key = readFileSync(lab.files.keyFile, 'utf8');
  const files = await Promise.all([0, 1, 2].map(() => storeFiles(lab.url, key)));
  const hosts = files.map((store) => newHost(lab, certs, { store }));
  const daemons = hosts.map((host) => host.start());
  await untilIdentical(hosts, [www]);
  await open().put('later-collection', 'a', { until: 1 });
  const restore = await dump(lab.url, 'clean');
  const sealed = 'SELECT sealed FROM certkeep_records ORDER BY collection, id';
  const [oldRow] = await sql(lab.url, sealed);
  const [pair, root] = [hosts[0].pair(www), hosts[0].root()];

  const next = await storeFiles(lab.url);
  appendFileSync(files[1].keyFile, readFileSync(next.keyFile));
  const rotated = await hosts[0].json('store', 'rotate-key', next.keyFile);
  expect(rotated).toMatchObject({ damaged: [], keyFileReady: false });
  await daemons[2].logs('does not open the shared store');
  expect(hosts[2].pair(www)).toBe(pair);
  await expect(open().list('certs')).rejects.toMatchObject({ code: 'store-wrong-key' });
  expect(await open(next).get('later-collection', 'a')).toEqual({ until: 1 });

  await hosts[1].issue('--force');
  for (const index of [0, 2]) copyFileSync(next.keyFile, files[index].keyFile);
  await untilIdentical(hosts, [www]);
  await eventually(() => hosts.every((host) => host.hooks().length >= 2));
  expect(hosts.map((host) => [host.root(), host.hooks().length])).toEqual(Array(3).fill([root, 2]));
  expect(daemons[1].output.stderr).not.toContain('does not open');

  // The old data key is of no use for what is stored now, nor the new one for an old row.
  await sql(lab.url, `INSERT INTO certkeep_records VALUES ('certs', 'x', '', '')`);
  await sql(lab.url, `UPDATE certkeep_records SET sealed = $1 WHERE id = $2`, [oldRow.sealed, www]);
  expect((await hosts[0].json('store', 'rotate-key', next.keyFile)).damaged.sort()).toEqual([
    `certs/${www}`,
    'certs/x',
  ]);

  // A dump from before is still the same store to a host that has both identities.
  const newer = hosts[1].pair(www);
  await restore();
  await hosts[1].issue();
  expect([hosts[1].pair(www), hosts[1].root()]).toEqual([newer, root]);
}, 200_000);

test('a rotation that is killed half-way beside three daemons changes nothing, and can be run again', async () => {
  const hosts = [0, 1, 2].map(() => newHost(lab, certs));
  const [host] = hosts;
  for (const one of hosts) one.start();
  await untilIdentical(hosts, [www]);
  await untilDaemonsJoin(lab, 3);
  const [pair, root] = [host.pair(www), host.root()];
  const next = await storeFiles(lab.url);
  // By the time that it replaces the data key, it has sealed every record anew.
  await sql(
    lab.url,
    `CREATE TABLE gate AS SELECT 1 AS n;
     CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql
       AS 'BEGIN UPDATE gate SET n = 2; RETURN NEW; END';
     CREATE TRIGGER pass BEFORE UPDATE ON certkeep_meta FOR EACH ROW EXECUTE FUNCTION pass()`,
  );
  await killAtWrite('gate', host, 'rotate-key', next.keyFile);
  expect((await open().get('certs', www)).current).toBeDefined();
  await untilDaemonsJoin(lab, 3);

  for (const identityChanged of [true, false]) {
    expect(await host.json('store', 'rotate-key', next.keyFile)).toMatchObject({ identityChanged });
  }
  copyFileSync(next.keyFile, lab.files.keyFile);
  await untilDaemonsJoin(lab, 3);
  const newcomer = newHost(lab, certs, { store: next });
  await newcomer.issue();
  for (const one of [...hosts, newcomer]) {
    expect([one.pair(www), one.root(), one.hooks()]).toEqual([pair, root, [www]]);
  }
});

test('a rotation to a file that begins with the identity in use says that this one stays', async () => {
  const host = newHost(lab, certs);
  await host.issue();
  appendFileSync(lab.files.keyFile, readFileSync((await storeFiles(lab.url)).keyFile));
  const { stdout } = await host.run('store', 'rotate-key', lab.files.keyFile);
  expect(stdout).toContain('The identity has not changed');
  expect(stdout).not.toContain('old identity');
});

test('accept leaves a restore that is under way alone, and mends a store that lacks a table', async () => {
  const host = newHost(lab, certs);
  await host.issue();
  const restore = await dump(lab.url, 'custom');
  await recreate(lab);
  await restore(lab.url, '--section=pre-data', '--section=data');
  const refused = await host.run('store', 'accept');
  expect(await sql(lab.url, 'SELECT FROM certkeep_meta')).toHaveLength(1);
  expect([refused.status, refused.stderr]).toEqual([1, expect.stringContaining('Let the restore')]);
  await restore(lab.url, '--section=post-data');
  await host.issue();

  await sql(lab.url, 'DROP TABLE certkeep_holders');
  await host.json('store', 'accept');
  await host.issue();
  expect(host.hooks()).toEqual([www]);
});

test('SIGHUP has a daemon with a working store read its URL again', async () => {
  const host = newHost(lab, certs);
  const daemon = host.start();
  await untilIdentical([host], [www]);
  const moved = await newDatabase(lab.postgres);
  await (
    await dump(lab.url)
  )(moved.url);
  writeFileSync(lab.files.urlFile, moved.url);
  daemon.kill('SIGHUP');
  await untilDaemonsJoin(moved, 1);
  await untilDaemonsJoin(lab, 0);
  expect(host.hooks()).toEqual([www]);
});

test('bad usage and a bad key file change nothing, not even an empty database', async () => {
  const host = newHost(lab, certs);
  const notAKey = await storeFiles(lab.url, 'AGE-SECRET-KEY-1MARKED');
  const cases = [
    [['list'], 'bad-usage'],
    [['forget'], 'bad-usage'],
    [['rotate-key', lab.files.keyFile, '--dry-run'], 'bad-usage'],
    [['rotate-key', notAKey.keyFile], 'store-key-invalid'],
    [['hosts'], 'store-empty'],
  ];
  for (const [args, code] of cases) {
    const { status, stdout, stderr } = await host.run('--json', 'store', ...args);
    expect(status).not.toBe(0);
    expect(stdout + stderr).toContain(code);
    expect(stdout + stderr).not.toContain('MARKED');
  }
  expect(await sql(lab.url, `SELECT FROM pg_tables WHERE tablename LIKE 'certkeep%'`)).toEqual([]);
});
