import { execFileSync } from 'node:child_process';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certificateId } from '../../src/acme/renewal-info.js';
import { createSite, useServers } from '../e2e/site.js';
import { NAME } from './service.js';

const servers = useServers();

async function renewalWith(interceptorFor) {
  const settings = { reuseKey: true, reloadServices: ['web'] };
  const site = await createSite(servers, { [NAME]: settings });
  await site.issue();
  const before = site.read(NAME, 'full.pem');
  site.configure({ [NAME]: { ...settings, extraDomainNames: ['new.example.test'] } });
  const stop = servers.relay.intercept(interceptorFor(site));
  const { status, stdout, stderr } = await site.run(['issue', '--json']);
  stop();
  expect(status, stderr).toBe(1);
  expect(site.read(NAME, 'full.pem')).toBe(before);
  expect(site.reloads()).toEqual(['web']);
  return { site, result: JSON.parse(stdout).certs[0] };
}

function forAnotherKey({ directory }) {
  const openssl = (line) =>
    execFileSync('openssl', line.split(' '), { cwd: directory, stdio: 'pipe' });
  const request = 'req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes';
  const ca = openssl(`${request} -x509 -keyout ca.key -subj /CN=other`);
  writeFileSync(join(directory, 'ca.pem'), ca);
  writeFileSync(join(directory, 'names'), `subjectAltName=DNS:${NAME},DNS:new.example.test`);
  openssl(`${request} -keyout leaf.key -subj /CN=leaf -out leaf.csr`);
  return `${openssl('x509 -req -in leaf.csr -CA ca.pem -CAkey ca.key -set_serial 2 -extfile names')}${ca}`;
}

test.each([
  ['another key', forAnotherKey, /key/],
  ['other names', (site) => site.read(NAME, 'fullchain.pem'), /new\.example\.test/],
])('a certificate for %s is not installed, and backs off', async (_, chainFor, cause) => {
  const { site, result } = await renewalWith((site) => {
    const body = chainFor(site);
    return async ({ kind }, forward) => kind === 'certificate' && { ...(await forward()), body };
  });
  expect(result.error.code).toBe('bad-certificate');
  expect(result.error.message).toMatch(cause);
  expect(result.retryAt).not.toBeNull();
  await site.issue();
  expect(site.names(NAME)).toHaveLength(2);
});

test('a token with ../ becomes no file', async () => {
  const { site, result } = await renewalWith(() => async ({ kind }, forward) => {
    if (kind !== 'authorization') return undefined;
    const reply = await forward();
    const body = JSON.parse(reply.body);
    body.status = 'pending';
    for (const challenge of body.challenges) challenge.token = '../../../escaped';
    return { ...reply, body };
  });
  expect(result.error.code).toBe('ca-bad-reply');
  expect(readdirSync(site.directory, { recursive: true }).join()).not.toContain('escaped');
});

test('renewals that the CA asks for keep to maxConcurrentRenewals', async () => {
  const { relay } = servers;
  const certs = { 'a.example.test': {}, 'b.example.test': {}, 'c.example.test': {} };
  const site = await createSite(servers, {});
  site.configure(certs, { maxConcurrentRenewals: 1 });
  await site.issue();
  // Without their records the certificates are adopted, and the CA is asked about each at once.
  for (const name of Object.keys(certs)) {
    writeFileSync(site.path('.certkeep', `certs/${name}.json`), '{}');
  }
  relay.reset();
  const old = Object.keys(certs).map((name) => certificateId(site.read(name, 'fullchain.pem')));
  const past = { start: Date.now() - 7_200_000, end: Date.now() - 3_600_000 };
  relay.renewalInfo = (id) => (old.includes(id) ? past : undefined);
  await site.issue().finally(() => (relay.renewalInfo = undefined));
  const kinds = relay.requests.map(({ kind }) => kind);
  const ends = kinds.filter((kind) => kind === 'newOrder' || kind === 'certificate');
  expect(ends.join(' ')).toBe('newOrder certificate '.repeat(3).trim());
});
