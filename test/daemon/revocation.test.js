import { execFileSync } from 'node:child_process';
import { createPublicKey } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { eventually, tempDir } from '../support/cli.js';
import { createHost, DAY, revokeFromOutside, startReceiver, useCa } from './support.js';

const [A, B] = ['a.example.test', 'b.example.test'];
const ca = useCa({}, { renewalInfo: true });
const atPebble = (leaf) => ca.pebble.certStatus(leaf.serialNumber);

async function issuedHost(config = {}) {
  const defaults = { ...ca.byHttp, reuseKey: true };
  const host = createHost({ defaults, certs: { [A]: {} }, ...config });
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  return { host, leaf: host.leaf(A), key: host.key(A) };
}

test('a revocation from outside leads to a new key and certificate, and a notification', async () => {
  const receiver = await startReceiver();
  const { host, leaf, key } = await issuedHost({ notify: [{ webhook: receiver.url }] });
  const daemon = await host.startDaemon();
  await revokeFromOutside(ca.pebble, leaf, key);
  expect((await atPebble(leaf)).Status).toBe('Revoked');
  // Pebble 2.4 publishes revocations nowhere, so the relay answers as Let's Encrypt would.
  onTestFinished(() => void (ca.relay.renewalInfo = true));
  ca.relay.renewalInfo = (_, asked) =>
    asked.serialNumber !== leaf.serialNumber || {
      start: Date.now() - 3600e3,
      end: Date.now() - 1800e3,
    };
  host.shiftClock(DAY / 2);

  expect((await atPebble(await host.issued(A, leaf))).Status).toBe('Valid');
  expect(host.key(A)).not.toBe(key);
  await eventually(() => expect(receiver.events()).toEqual(['revoked']));
  await daemon.stop();
  expect(ca.relay.count('newOrder')).toBe(2);
});

/** A window in the past for this certificate alone, with the CA's reasons. */
function explainIncident(serialNumber) {
  const window = { start: Date.now() - 3600e3, end: Date.now() - 1800e3 };
  const id = serialNumber.toLowerCase();
  onTestFinished(() => void (ca.relay.renewalInfo = true));
  ca.relay.renewalInfo = (certId) =>
    !Buffer.from(certId.split('.')[1], 'base64url').toString('hex').endsWith(id) || {
      ...window,
      explanationURL: 'https://ca.test/incident',
    };
}

test("a replacement for the CA's own fault keeps a reused key", async () => {
  const { host, leaf, key } = await issuedHost();
  explainIncident(leaf.serialNumber);
  host.shiftClock(DAY / 2);
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  expect(host.leaf(A).serialNumber).not.toBe(leaf.serialNumber);
  expect(host.key(A)).toBe(key);
});

test("a replacement for the CA's own fault gets a new key once the CSR is refused", async () => {
  const { host, leaf, key } = await issuedHost();
  explainIncident(leaf.serialNumber);
  host.shiftClock(DAY / 2);
  const stop = ca.relay.intercept(
    ({ kind }) => kind === 'finalize' && problem(400, 'badCSR', 'no'),
  );
  expect(await host.run('issue')).toMatchObject({ status: 1 });
  stop();
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  expect(host.key(A)).not.toBe(key);
});

test("a replacement for the CA's own fault gets a new key if the CRL lists it by then", async () => {
  const pair = await pairWithCrl(A);
  const host = createHost({ certs: { [A]: { ...ca.byHttp, reuseKey: true } } });
  mkdirSync(host.live(A, ''), { recursive: true });
  writeFileSync(host.live(A, 'key.pem'), pair.key);
  writeFileSync(host.live(A, 'fullchain.pem'), pair.fullchain);
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  const key = host.key(A);
  pair.revoke();
  explainIncident(host.leaf(A).serialNumber);
  // The CA did not know it at first, and is asked again within six hours.
  host.shiftClock(0.26 * DAY);
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  expect(host.key(A)).not.toBe(key);
});

/** Pebble 2.4 has no CRLs. This gives a pair from openssl, and serves the CRL that it names. */
async function pairWithCrl(name) {
  const cwd = tempDir();
  const openssl = (line) => execFileSync('openssl', line.split(' '), { cwd, stdio: 'pipe' });
  const read = (file) => readFileSync(join(cwd, file), 'utf8');
  const server = createServer((_, response) => response.end(read('crl')));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());

  writeFileSync(join(cwd, 'cnf'), '[ca]\ndefault_ca=x\n[x]\ndatabase=index\ndefault_md=sha256\n');
  writeFileSync(join(cwd, 'index'), '');
  const create = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 90';
  const point = `crlDistributionPoints=URI:http://127.0.0.1:${server.address().port}/crl`;
  const extensions = `-addext subjectAltName=DNS:${name} -addext ${point}`;
  openssl(`${create} -subj /CN=ca -keyout ca.key -out ca`);
  openssl(`${create} -subj /CN=leaf -keyout key -out leaf -CA ca -CAkey ca.key ${extensions}`);
  const asCa = (action) => openssl(`ca -config cnf -cert ca -keyfile ca.key ${action}`);
  const publish = () => asCa('-gencrl -crldays 7 -out crl');
  publish();
  const revoke = () => (asCa('-revoke leaf'), publish());
  return { key: read('key'), fullchain: read('leaf') + read('ca'), revoke };
}

test('a serial that appears on the CRL leads to a new key, and a notification', async () => {
  const [receiver, pair] = [await startReceiver(), await pairWithCrl(A)];
  const certs = { [A]: { ...ca.byHttp, reuseKey: true } };
  const host = createHost({ notify: [{ webhook: receiver.url }], certs });
  mkdirSync(host.live(A, ''), { recursive: true });
  writeFileSync(host.live(A, 'key.pem'), pair.key);
  writeFileSync(host.live(A, 'fullchain.pem'), pair.fullchain);
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  expect(ca.relay.count('newOrder')).toBe(0);
  const key = host.key(A);

  await host.startDaemon();
  pair.revoke();
  host.shiftClock(1.1 * DAY);
  await host.issued(A);
  expect(host.key(A)).not.toBe(key);
  await eventually(() => expect(receiver.events()).toEqual(['revoked']));
});

test('revoke shows as revoked in Pebble, and replaces key and certificate', async () => {
  const { host, leaf, key } = await issuedHost();
  expect(await host.run('revoke', A, '--reason', 'superseded')).toMatchObject({ status: 0 });
  expect(await atPebble(leaf)).toMatchObject({ Status: 'Revoked', Reason: 4 });
  expect((await atPebble(host.leaf(A))).Status).toBe('Valid');
  expect(host.key(A)).not.toBe(key);
});

test('revoke beside a daemon costs one order, whichever of them places it', async () => {
  const { host, leaf, key } = await issuedHost();
  const daemon = await host.startDaemon();
  // A compromise is on record before the CA answers, so the daemon is waiting for the lock by then.
  const stop = ca.relay.intercept(async ({ kind }) => {
    if (kind === 'revokeCert') await sleep(3000);
  });
  expect(await host.run('revoke', A, '--reason', 'keyCompromise')).toMatchObject({ status: 0 });
  stop();
  await daemon.stop();
  expect((await atPebble(leaf)).Status).toBe('Revoked');
  expect(host.key(A)).not.toBe(key);
  expect(ca.relay.count('newOrder')).toBe(2);
});

test('a compromised key signs its own revocation, and is never used again', async () => {
  const { host, leaf, key } = await issuedHost();
  const revoked = await host.run('revoke', A, '--reason', 'keyCompromise', '--no-replace');
  expect(revoked).toMatchObject({ status: 0 });
  const sent = ca.relay.requests.find(({ kind }) => kind === 'revokeCert');
  expect(sent.protected.jwk).toEqual(createPublicKey(key).export({ format: 'jwk' }));
  expect(await atPebble(leaf)).toMatchObject({ Status: 'Revoked', Reason: 1 });
  expect((await host.status(A)).state).toBe('revoked');
  expect((await host.run('status')).status).toBe(1);
  expect((await host.run('wait', A, '--timeout', '0')).status).toBe(1);

  expect(await host.run('issue')).toMatchObject({ status: 0 });
  expect(host.key(A)).not.toBe(key);
});

test('the key of an unfinished order goes with a compromised one', async () => {
  const { host } = await issuedHost({ defaults: ca.byHttp });
  const release = ca.relay.intercept(({ kind }) => kind === 'finalize' && new Promise(() => {}));
  const renewal = host.spawn(['issue', '--force']);
  await eventually(() => ca.relay.count('finalize') === 2);
  await renewal.stop('SIGKILL');
  release();
  const record = () => readFileSync(host.path(`state/.certkeep/certs/${A}.json`), 'utf8');
  const [, partOfKey] = /PRIVATE KEY-----\\n[^\\]+\\n([^\\]+)/.exec(record());

  const revoked = await host.run('revoke', A, '--reason', 'keyCompromise', '--no-replace');
  expect(revoked).toMatchObject({ status: 0 });
  expect(record()).not.toContain('PRIVATE KEY');
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  expect(host.key(A)).not.toContain(partOfKey);
});

test('an unknown reason revokes nothing', async () => {
  const { host, leaf } = await issuedHost();
  expect((await host.run('revoke', A, '--reason', 'boredom')).status).toBe(2);
  expect((await atPebble(leaf)).Status).toBe('Valid');
});

test('regenerate changes the key despite reuseKey, and only for the names given', async () => {
  const { host, key } = await issuedHost({ certs: { [A]: {}, [B]: {} } });
  const other = host.key(B);
  expect((await host.run('regenerate')).status).toBe(2);
  expect(await host.run('regenerate', A)).toMatchObject({ status: 0 });
  expect(host.key(A)).not.toBe(key);
  expect(host.key(B)).toBe(other);
});

test('regenerate --all --account orders everything with one new account', async () => {
  const { host, key } = await issuedHost({ certs: { [A]: {}, [B]: {} } });
  expect(await host.run('regenerate', '--all', '--account')).toMatchObject({ status: 0 });
  // A Pebble that knows `replaces` refuses it from another account, and the order is placed again.
  const orders = ca.relay.requests.filter(
    ({ kind, status }) => kind === 'newOrder' && status < 400,
  );
  const [before, , after] = orders.map((order) => order.protected.kid);
  expect(orders.map((order) => order.protected.kid)).toEqual([before, before, after, after]);
  expect(after).not.toBe(before);
  expect(host.key(A)).not.toBe(key);
});

test('the old pair stays when regenerate fails', async () => {
  const { host, leaf, key } = await issuedHost();
  ca.relay.intercept(({ kind }) => kind === 'finalize' && problem(400, 'badCSR', 'no'));
  expect((await host.run('regenerate', A)).status).toBe(1);
  expect([host.key(A), host.leaf(A).serialNumber]).toEqual([key, leaf.serialNumber]);
});
