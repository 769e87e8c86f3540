import { appendFileSync, readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { packAdditions, unpackAdditions } from '../../src/cluster/additions.js';
import { PostgresStore } from '../../src/cluster/postgres/store.js';
import { context, recreate, sql, storeFiles } from '../cluster/database.js';
import {
  inner,
  newHost,
  untilDaemonsJoin,
  untilIdentical,
  useCerts,
  useLab,
  www,
} from '../cluster/hosts.js';
import { useBuilds } from './support.js';

const builds = useBuilds();
const lab = useLab();
const certs = useCerts(lab);
const local = { [inner]: certs[inner] };

const releasedHost = (wanted) =>
  Object.assign(newHost(lab, wanted), { command: builds.released.command });
const revisions = () =>
  sql(lab.url, `SELECT revision FROM certkeep_records WHERE collection = 'certs' ORDER BY id`);

test('released and upgraded daemons share one store, also through a new key', async () => {
  const hosts = [releasedHost(certs), releasedHost(certs)];
  const [old, upgraded] = hosts;
  const daemons = hosts.map((host) => host.start());
  await untilIdentical(hosts, [www, inner]);
  const root = old.root();
  daemons[1].kill('SIGTERM');
  await daemons[1].done;
  upgraded.command = undefined;
  upgraded.start();
  await untilDaemonsJoin(lab, 2);

  await upgraded.issue('--force');
  await untilIdentical(hosts, [www, inner]);
  const listed = (await upgraded.json('store', 'hosts')).hosts;
  expect(listed.map((host) => [host.connected, host.lastSeen === null]).sort()).toEqual([
    [true, false],
    [true, true],
  ]);

  const { keyFile } = await storeFiles(lab.url);
  appendFileSync(lab.files.keyFile, readFileSync(keyFile));
  await upgraded.json('store', 'rotate-key', keyFile);
  await old.issue('--force');
  await untilIdentical(hosts, [www, inner]);

  // Going back is possible too.
  upgraded.command = builds.released.command;
  await upgraded.issue();
  expect(hosts.map((host) => host.root())).toEqual([root, root]);
  expect([lab.relay.count('newAccount'), lab.relay.count('newOrder')]).toEqual([1, 3]);
  expect(daemons[0].output.stderr).not.toMatch(/damaged|corrupt/);
}, 200_000);

test('fields that the release does not know outlast its writes, and nobody rewrites them', async () => {
  const [today, old] = [newHost(lab, local), releasedHost(local)];
  await today.issue();
  const store = new PostgresStore(lab.files, context);
  onTestFinished(() => store.close());
  const read = async () => unpackAdditions(await store.get('certs', inner));
  const shared = { ...(await read()), later: ['whole'] };
  shared.current.issued.later = ['issued'];
  await store.put('certs', inner, packAdditions(shared));

  const before = await revisions();
  for (const host of [old, today, old, today]) await host.issue();
  expect(await revisions()).toEqual(before);

  await old.run('revoke', inner, '--no-replace');
  expect(await read()).toMatchObject({
    later: ['whole'],
    current: { issued: { later: ['issued'], revokedAt: expect.any(Number) } },
  });
  await old.issue();
  await today.issue();
  const { later, current } = await read();
  expect([later, current.issued.later]).toEqual([['whole'], undefined]);
});

test('a host that has just been upgraded does not begin an emptied store anew', async () => {
  const host = releasedHost(local);
  await host.issue();
  await recreate(lab);
  host.command = undefined;
  expect((await host.run('issue')).status).toBe(1);
  expect((await host.status())[0].lastError.code).toBe('store-empty');
});
