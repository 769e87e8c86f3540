import { X509Certificate } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { buildCsr } from '../../src/x509/builder.js';
import { generateKey } from '../../src/x509/keys.js';
import { issuerNameOf, splitChain } from '../../src/x509/pair.js';
import { createSite, dnsChallenge, holdFirst, manyCerts, useServers } from '../e2e/site.js';
import { HOUR } from '../plan/fixtures.js';

const NAME = 'www.example.test';
const servers = useServers({ env: { PEBBLE_ALTERNATE_ROOTS: '1' } });

test('of a file that holds both key and CSR, the CA gets the CSR alone', async () => {
  const site = await createSite(servers, { [NAME]: { csr: 'both.pem', csrKey: 'both.pem' } });
  const keyPem = await generateKey('ec256');
  const csrPem = buildCsr({ keyPem, domains: [NAME] });
  writeFileSync(join(site.directory, 'both.pem'), keyPem + csrPem);
  await site.issue();
  const sent = servers.relay.requests.filter(({ kind }) => kind === 'finalize');
  const body = Buffer.from(csrPem.split('-----')[2], 'base64').toString('base64url');
  expect(sent.map(({ payload }) => payload)).toEqual([{ csr: body }]);
  expect(site.isIssued(NAME)).toBe(true);
});

test('every placeholder is in place before the first request', async () => {
  const certs = manyCerts(40);
  const site = await createSite(servers, certs);
  const held = holdFirst(servers.relay, 'directory');
  const child = site.spawn(['issue']);
  await held;
  const lacking = Object.keys(certs).filter((name) => !existsSync(site.path(name, 'full.pem')));
  child.kill('SIGKILL');
  await child.done;
  expect(lacking).toEqual([]);
});

test('an order that the CA never finishes is resumed, and given up after six failures', async () => {
  const { relay } = servers;
  const site = await createSite(servers, { [NAME]: {} });
  const stuck = relay.intercept(
    ({ kind }) => kind === 'finalize' && { status: 200, headers: {}, body: 'x'.repeat(2 ** 21) },
  );
  for (let run = 0; run < 6; run++) expect((await site.run(['issue', '--force'])).status).toBe(1);
  expect(relay.count('newOrder')).toBe(1);
  stuck();
  await site.issue(['--force']);
  expect(relay.count('newOrder')).toBe(2);
});

test('answers that a changed challenge cannot remove are named, and stop nothing', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  const held = holdFirst(servers.relay, 'challenge');
  const child = site.spawn(['issue']);
  await held;
  child.kill('SIGKILL');
  await child.done;

  site.configure({ [NAME]: dnsChallenge(servers.bind) });
  const { stderr } = await site.issue();
  expect(stderr).toContain(`could not remove old challenge answers for ${NAME}`);
  expect(site.isIssued(NAME)).toBe(true);
});

test('when one CA refuses regenerate --account, the other certificates get their new keys', async () => {
  const { pebble, relay } = servers;
  const direct = { server: pebble.directoryUrl };
  const site = await createSite(servers, { 'a.example.test': {}, 'b.example.test': direct });
  await site.issue();
  const keyOf = (name) => readFileSync(site.path(name, 'key.pem'), 'utf8');
  const before = [keyOf('a.example.test'), keyOf('b.example.test')];

  relay.intercept(({ kind }) => kind === 'newAccount' && problem(403, 'unauthorized', 'closed'));
  const { status, stderr } = await site.run(['regenerate', '--all', '--account']);
  expect(status).toBe(1);
  expect(stderr).toContain('closed');
  expect(keyOf('a.example.test')).toBe(before[0]);
  expect(keyOf('b.example.test')).not.toBe(before[1]);
});

test('regenerate does not take the key that a failed order left on disk', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  const stop = servers.relay.intercept(
    ({ kind }) => kind === 'finalize' && problem(400, 'badCSR', 'no'),
  );
  expect((await site.run(['issue'])).status).toBe(1);
  stop();
  const { keyPem } = JSON.parse(site.read('.certkeep', `certs/${NAME}.json`)).order;
  expect((await site.run(['regenerate', NAME])).status).toBe(0);
  expect(site.read(NAME, 'key.pem')).not.toBe(keyPem);
});

test('a Retry-After that comes with a refusal of renewal information is kept', async () => {
  const { relay } = servers;
  const site = await createSite(servers, { [NAME]: {} });
  relay.renewalInfo = true;
  const refusal = problem(429, 'rateLimited', 'later', { 'retry-after': String(6 * 3600) });
  relay.intercept(({ kind }) => kind === 'renewalInfo' && refusal);
  await site.issue().finally(() => (relay.renewalInfo = undefined));
  const { issued } = JSON.parse(site.read('.certkeep', `certs/${NAME}.json`));
  expect(issued.windowCheckAt - issued.at).toBeGreaterThanOrEqual(6 * HOUR);
});

test('after a 404 for renewal information, the CA is asked again in six hours', async () => {
  const { relay } = servers;
  const site = await createSite(servers, { [NAME]: {} });
  relay.renewalInfo = () => false;
  await site.issue().finally(() => (relay.renewalInfo = undefined));
  const { issued } = JSON.parse(site.read('.certkeep', `certs/${NAME}.json`));
  expect(relay.requests.at(-1)).toMatchObject({ kind: 'renewalInfo', status: 404 });
  expect(Math.round((issued.windowCheckAt - issued.at) / HOUR)).toBe(6);
});

test("status gives a hold's reason once", async () => {
  const refusal = problem(429, 'rateLimited', 'quota spent', { 'retry-after': '3600' });
  servers.relay.intercept(({ kind }) => kind === 'newOrder' && refusal);
  const site = await createSite(servers, { [NAME]: {} });
  await site.run(['issue']);
  const { stdout } = await site.run(['status']);
  expect(stdout).toContain('On hold (certificate) until');
  expect(stdout.match(/quota spent/g)).toHaveLength(1);
});

test('a finalized order outlasts any number of runs in an outage', async () => {
  const { relay } = servers;
  const site = await createSite(servers, { [NAME]: {} });
  const held = holdFirst(relay, 'certificate');
  const child = site.spawn(['issue']);
  await held;
  child.kill('SIGKILL');
  await child.done;
  const record = join(site.directory, `state/.certkeep/certs/${NAME}.json`);
  const outage = relay.intercept(() => ({ status: 503 }));
  expect((await site.run(['issue'])).status).toBe(1);
  // The next failure is the sixth.
  writeFileSync(record, readFileSync(record, 'utf8').replace(/"count": ?1/g, '"count":5'));
  expect((await site.run(['issue', '--force'])).status).toBe(1);
  expect((await site.status(NAME)).failures).toBe(6);
  outage();
  await site.issue(['--force']);
  expect(relay.count('finalize')).toBe(1);
});

test('a finalized order outlasts a preOrder that keeps failing', async () => {
  const { relay } = servers;
  const site = await createSite(servers, { [NAME]: {} });
  const broken = join(site.directory, 'broken');
  site.configure({ [NAME]: { preOrder: `test ! -e ${broken}` } });
  const held = holdFirst(relay, 'certificate');
  const child = site.spawn(['issue']);
  await held;
  child.kill('SIGKILL');
  await child.done;
  writeFileSync(broken, '');
  expect((await site.run(['issue'])).stdout).toContain('pre-order-failed');
  const record = join(site.directory, `state/.certkeep/certs/${NAME}.json`);
  writeFileSync(record, readFileSync(record, 'utf8').replace(/"count": ?1/g, '"count":5'));
  expect((await site.run(['issue', '--force'])).status).toBe(1);
  expect((await site.status(NAME)).failures).toBe(6);
  rmSync(broken);
  await site.issue(['--force']);
  expect(relay.count('finalize')).toBe(1);
});

test('an order with a name added says what it replaces, and every request names the version', async () => {
  const { relay } = servers;
  relay.renewalInfo = true;
  onTestFinished(() => void (relay.renewalInfo = undefined));
  const site = await createSite(servers, { [NAME]: {} });
  await site.issue();
  site.configure({ [NAME]: { extraDomainNames: ['example.test'] } });
  await site.issue();
  expect(relay.replaces).toHaveLength(1);
  site.configure({ [NAME]: { domain: 'other.example.test' } });
  await site.issue();
  expect(relay.replaces).toHaveLength(1);
  const version = (await site.run(['--version'])).stdout.trim();
  const agents = new Set(relay.requests.map(({ headers }) => headers['user-agent']));
  expect([...agents]).toEqual([`certkeep/${version} node/${process.versions.node}`]);
});

test('a changed preferredChain is announced until it has taken effect', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  await site.issue();
  const preferredChain = issuerNameOf(new X509Certificate(await servers.pebble.rootPem(1)));
  site.configure({ [NAME]: { preferredChain } });
  expect((await site.issue()).stderr).toMatch(/preferredChain has changed.*--force.*renews at 20/);
  expect(servers.relay.count('newOrder')).toBe(1);
  await site.issue(['--force']);
  const top = splitChain(site.read(NAME, 'fullchain.pem')).at(-1);
  expect(issuerNameOf(new X509Certificate(top))).toBe(preferredChain);
  expect((await site.status(NAME)).warnings).toEqual([]);
});

test('status shows the whole link of a paused account', async () => {
  const link = `https://portal.ca.test/unpause?jwt=${'x'.repeat(2500)}`;
  const paused = problem(429, 'rateLimited', `${'a.example.test, '.repeat(60)} Visit: ${link}`);
  servers.relay.intercept(({ kind }) => kind === 'newOrder' && paused);
  const site = await createSite(servers, { [NAME]: {} });
  expect((await site.run(['issue'])).stderr).toContain(link);
  expect((await site.run(['status'])).stdout).toContain(link);
});
