import { execFileSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { findProgram } from '../../pebble/servers.js';
import { startProxy } from '../support/proxy.js';
import { createSite, manyCerts, useServers } from './site.js';

const servers = useServers({ env: { PEBBLE_ALTERNATE_ROOTS: '1' } });
const NAME = 'www.example.test';

test('every key type is issued', async () => {
  const types = {
    ec256: { namedCurve: 'prime256v1' },
    ec384: { namedCurve: 'secp384r1' },
    rsa2048: { modulusLength: 2048 },
    rsa3072: { modulusLength: 3072 },
    rsa4096: { modulusLength: 4096 },
  };
  const certs = Object.keys(types).map((keyType) => [keyType, { domain: NAME, keyType }]);
  const site = await createSite(servers, Object.fromEntries(certs));
  await site.issue();
  for (const [keyType, details] of Object.entries(types)) {
    expect(site.isIssued(keyType)).toBe(true);
    expect(site.leaf(keyType).publicKey.asymmetricKeyDetails).toMatchObject(details);
  }
});

test('a renewal keeps the key only with reuseKey', async () => {
  const certs = { kept: { domain: NAME, reuseKey: true }, fresh: { domain: NAME } };
  const site = await createSite(servers, certs);
  await site.issue();
  const [kept, fresh] = [site.leaf('kept'), site.leaf('fresh')];
  await site.issue(['--force']);
  expect(site.leaf('kept').serialNumber).not.toBe(kept.serialNumber);
  expect(site.leaf('kept').publicKey.equals(kept.publicKey)).toBe(true);
  expect(site.leaf('fresh').publicKey.equals(fresh.publicKey)).toBe(false);
});

test("a CSR made by openssl is issued once, with the CSR's key", async () => {
  const site = await createSite(servers, { [NAME]: { csr: 'own.csr', csrKey: 'own.key' } });
  const args = `req -new -newkey rsa:2048 -nodes -keyout own.key -out own.csr -subj /CN=${NAME}`;
  execFileSync(
    findProgram('openssl').path,
    [...args.split(' '), '-addext', `subjectAltName=DNS:${NAME}`],
    { cwd: site.directory, stdio: 'pipe' },
  );
  await site.issue();
  await site.issue();
  expect(site.isIssued(NAME)).toBe(true);
  expect(site.read(NAME, 'key.pem')).toBe(readFileSync(join(site.directory, 'own.key'), 'utf8'));
  expect(servers.relay.count('newOrder')).toBe(1);
});

test('an IP address is issued once', async () => {
  const site = await createSite(servers, { host: { domain: '127.0.0.1' } });
  await site.issue();
  await site.issue();
  expect(site.isIssued('host')).toBe(true);
  expect(site.names('host')).toEqual(['IP Address:127.0.0.1']);
  expect(servers.relay.count('newOrder')).toBe(1);
});

test('preferredChain picks the chain to that root', async () => {
  const root = new X509Certificate(await servers.pebble.rootPem(1));
  const preferredChain = root.subject.replace('CN=', '');
  const site = await createSite(servers, { [NAME]: { preferredChain } });
  await site.issue();
  expect(new X509Certificate(site.read(NAME, 'chain.pem')).verify(root.publicKey)).toBe(true);
});

test('a changed profile is ordered', async () => {
  servers.relay.profiles = ['default'];
  const site = await createSite(servers, { [NAME]: {} });
  await site.issue();
  site.configure({ [NAME]: { profile: 'default' } });
  await site.issue();
  const orders = servers.relay.requests.filter(({ kind }) => kind === 'newOrder');
  expect(orders.map(({ payload }) => payload.profile)).toEqual([undefined, 'default']);
});

test('certificates that run side by side share one listenHTTP port', async () => {
  const certs = manyCerts(4, { listenHTTP: `127.0.0.1:${servers.pebble.httpPort}` });
  const site = await createSite(servers, certs, { serve: false });
  await site.issue();
  expect(Object.keys(certs).filter(site.isIssued)).toHaveLength(4);
});

test('no more orders are open at once than maxConcurrentRenewals', async () => {
  const site = await createSite(servers, {});
  site.configure(manyCerts(6), { maxConcurrentRenewals: 2 });
  await site.issue();
  let open = 0;
  const change = { newOrder: 1, certificate: -1 };
  const levels = servers.relay.requests.map(({ kind }) => (open += change[kind] ?? 0));
  expect(Math.max(...levels)).toBeLessThanOrEqual(2);
  expect(servers.relay.count('certificate')).toBe(6);
});

test('the CA is reached through HTTPS_PROXY unless NO_PROXY names it', async () => {
  const proxy = await startProxy(servers.relay.port);
  const site = await createSite(servers, { [NAME]: {} });
  await site.issue([], { env: { HTTPS_PROXY: proxy.url, NO_PROXY: '127.0.0.1' } });
  expect(proxy.tunnels).toEqual([]);
  await site.issue(['--force'], { env: { HTTPS_PROXY: proxy.url } });
  expect(proxy.tunnels).toContain(`127.0.0.1:${servers.relay.port}`);
});

test('a CA with a private root is refused without serverCaFile', async () => {
  const site = await createSite(servers, { [NAME]: { serverCaFile: null } });
  const { status, stderr } = await site.run(['issue']);
  expect(status).toBe(1);
  expect(stderr).toContain('serverCaFile');
  expect(servers.relay.requests).toEqual([]);
});
