import { execFileSync } from 'node:child_process';
import { createPrivateKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { findProgram, freePort, request } from '../../pebble/servers.js';
import { sql, storeFiles } from './database.js';
import { eventually, tempDir } from '../support/cli.js';
import { newHost, useLab } from './hosts.js';

const lab = useLab({ acme: false });
const name = 'www.example.test';
const certs = { [name]: {} };
const wider = { [name]: { extraDomainNames: ['example.test'] } };

async function agreeingHosts() {
  const hosts = [newHost(lab, certs), newHost(lab, certs)];
  for (const host of hosts) await host.issue();
  return hosts;
}

test('a new host installs what is there, runs its own hook once and gets the same root', async () => {
  const [first, second] = await agreeingHosts();
  await Promise.all([first.issue(), second.issue()]);
  expect(second.pair(name)).toBe(first.pair(name));
  expect([first.hooks(), second.hooks()]).toEqual([[name], [name]]);
  const root = (host) => readFileSync(host.file('selfsigned-root.pem'), 'utf8');
  expect(root(second)).toBe(root(first));
  expect((await first.status())[0].hosts).toHaveLength(2);

  await first.issue('--force');
  expect((await first.status())[0].hosts).toHaveLength(1);
});

test("a new host's hook finds the local CA's root", async () => {
  const first = newHost(lab, { [name]: {} });
  await first.issue();
  const postRun = 'cp ../selfsigned-root.pem ../found.pem';
  const second = newHost(lab, { [name]: { postRun } });
  await second.issue();
  expect(readFileSync(second.file('found.pem'), 'utf8')).toBe(first.root());
});

test('a wrong key is an error, and no reason to issue', async () => {
  const first = newHost(lab, certs);
  await first.issue();
  const stranger = newHost(lab, certs, { store: await storeFiles(lab.url) });
  const result = await stranger.run('issue');
  expect(result.status).toBe(1);
  expect(result.stderr).toContain('does not open the shared store');
  expect(await stranger.status()).toMatchObject([
    { state: 'placeholder', lastError: { code: 'store-wrong-key' } },
  ]);
});

test('a dump of the database holds no readable private key', async () => {
  const host = newHost(lab, certs);
  await host.issue();
  const { path, env } = findProgram('pg_dump');
  const dump = execFileSync(path, [lab.url], { env, encoding: 'utf8' });
  const blobs = [...dump.matchAll(/\\x([0-9a-f]+)/g)].map(([, hex]) => Buffer.from(hex, 'hex'));
  expect(dump).toContain(name);
  expect(blobs.length).toBeGreaterThanOrEqual(3);

  const everything = Buffer.concat([Buffer.from(dump), ...blobs]);
  const keyPem = readFileSync(host.file(name, 'key.pem'), 'utf8');
  const scalar = Buffer.from(createPrivateKey(keyPem).export({ format: 'jwk' }).d, 'base64url');
  for (const secret of ['PRIVATE KEY', 'AGE-SECRET-KEY', keyPem.split('\n')[2], scalar]) {
    expect(everything.includes(secret)).toBe(false);
  }
});

test('in a rolling change the newer settings stand, and a rollback is followed too', async () => {
  const [ahead, behind] = await agreeingHosts();
  ahead.configure(wider);
  await ahead.issue();
  const changed = ahead.pair(name);
  const latecomer = newHost(lab, certs);
  for (const host of [behind, latecomer, ahead, behind]) {
    await host.issue();
    expect(host.pair(name)).toBe(changed);
  }
  const [[own], [superseded]] = await Promise.all([ahead.status(), behind.status()]);
  expect(superseded).toMatchObject({ state: 'valid', lastError: { code: 'settings-superseded' } });
  // The host whose settings stand gets the first chance to renew.
  expect(Date.parse(superseded.renewAt)).toBeGreaterThan(Date.parse(own.renewAt));

  ahead.configure(certs);
  await ahead.issue();
  await behind.issue();
  expect(behind.leaf(name).subjectAltName).toBe(`DNS:${name}`);
  expect(behind.pair(name)).toBe(ahead.pair(name));
  expect((await behind.status())[0].lastError).toBeNull();
});

test('a restored backup does not bring an older certificate back', async () => {
  const [first, second] = await agreeingHosts();
  await sql(lab.url, 'CREATE TABLE backup AS TABLE certkeep_records');
  // Certificates are dated to the second.
  await sleep(1000);
  await first.issue('--force');
  const newer = first.pair(name);
  await sql(lab.url, 'TRUNCATE certkeep_records; INSERT INTO certkeep_records TABLE backup');

  for (const host of [second, first, second]) await host.issue();
  expect([first.pair(name), second.pair(name)]).toEqual([newer, newer]);
});

test('a damaged record is mended by a host that has the pair, and by no other', async () => {
  const first = newHost(lab, certs);
  await first.issue();
  const damage = `UPDATE certkeep_records SET sealed = '', revision = '' WHERE collection = 'certs'`;
  await sql(lab.url, damage);
  const second = newHost(lab, certs);
  expect((await second.run('issue')).stderr).toContain('is damaged');
  await first.issue();
  await second.issue();
  expect(second.pair(name)).toBe(first.pair(name));
});

test('a revocation on one host makes another replace the key', async () => {
  const [first, second] = await agreeingHosts();
  const before = first.leaf(name).publicKey;
  const revoked = await first.run('revoke', name, '--reason', 'keyCompromise', '--no-replace');
  expect(revoked.status, revoked.stderr).toBe(0);
  await second.issue();
  await first.issue();
  expect(first.pair(name)).toBe(second.pair(name));
  expect(first.leaf(name).publicKey.equals(before)).toBe(false);
});

test('a daemon that starts in an outage sends one notice, however many certificates it has', async () => {
  const notices = `${tempDir()}/notices`;
  const store = await storeFiles(`postgres://u@127.0.0.1:${await freePort()}/db`);
  const notify = [{ command: `cat >> ${notices}` }];
  const listenStatus = `127.0.0.1:${await freePort()}`;
  const three = { 'a.example.test': {}, 'b.example.test': {}, 'c.example.test': {} };
  const daemon = newHost(lab, three, { store, notify, listenStatus }).start();
  await eventually(async () => {
    for (const each of Object.keys(three)) expect(daemon.output.stderr).toContain(`error ${each}:`);
    const { body } = await request(`http://${listenStatus}/metrics`);
    expect(body).toMatch(/^certkeep_notifications_unsent 0$/m);
  });
  const sent = readFileSync(notices, 'utf8').trim().split('\n');
  expect(sent.map((line) => JSON.parse(line))).toMatchObject([
    { cert: null, code: 'store-unreachable' },
  ]);
});
