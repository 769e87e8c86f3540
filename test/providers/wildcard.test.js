import { X509Certificate } from 'node:crypto';
import { appendFileSync, copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startPebble } from '../../pebble/servers.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';
import { startProxy } from '../support/proxy.js';
import { documentedModule, environmentFile, HOSTED, useLab, writeTemporary } from './fixtures.js';
import { startCloudflare } from './stand-ins/cloudflare.js';
import { startDuckDns } from './stand-ins/duckdns.js';
import { startExampleHost } from './stand-ins/example-host.js';
import { startInwx } from './stand-ins/inwx.js';
import { startExec, startHttpreq } from './stand-ins/lego.js';
import { ROLE, startRoute53 } from './stand-ins/route53.js';

const lab = useLab();
let pebble;
beforeAll(async () => {
  pebble = await startPebble({ dnsAddress: lab.bind.address });
});
afterAll(() => pebble.stop());

/** Runs `issue` for a wildcard and its apex at each domain, with that domain's variables. */
async function issue(dnsProvider, variablesByDomain, { env, directory = tempDir() } = {}) {
  const certs = Object.entries(variablesByDomain).map(([domain, variables]) => [
    domain,
    { extraDomainNames: [`*.${domain}`], environmentFile: environmentFile(variables) },
  ]);
  const defaults = {
    server: pebble.directoryUrl,
    serverCaFile: pebble.caFile,
    dnsProvider,
    dnsResolver: lab.bind.address,
    dnsPropagationServers: [lab.bind.address],
    dnsPropagationWait: 0,
  };
  const config = { acceptTerms: true, defaults, certs: Object.fromEntries(certs) };
  const result = await certkeep(['-v', '-c', writeConfig(directory, config), 'issue'], {
    env: { AWS_EC2_METADATA_DISABLED: 'true', ...lab.metadata.env, ...env },
  });
  const leafOf = (name) => readFileSync(join(directory, 'state', name, 'fullchain.pem'));
  return { ...result, leaf: (name) => new X509Certificate(leafOf(name)) };
}

function expectWildcard(run, domain) {
  expect(run.status, run.stderr).toBe(0);
  expect(run.leaf(domain).issuer).toContain('Pebble');
  expect(run.leaf(domain).subjectAltName).toContain(`DNS:*.${domain}`);
  expect(run.stdout + run.stderr).not.toMatch(/dummy|Warning:/);
}

test.each(HOSTED)('%s proves a wildcard over TLS through HTTPS_PROXY', async (name, start) => {
  const api = await lab.standIn(start, { tls: pebble.identity });
  const proxy = await startProxy(api.port);
  const domain = api.zone ?? `${name}.example.test`;
  api.recordName?.(domain);
  const env = {
    HTTPS_PROXY: proxy.url,
    NO_PROXY: `127.0.0.1:${pebble.port}`,
    NODE_EXTRA_CA_CERTS: pebble.caFile,
  };
  expectWildcard(await issue(name, { [domain]: api.credentials }, { env }), domain);
  expect([...new Set(proxy.tunnels)]).toEqual([`127.0.0.1:${api.port}`]);
  const left = await lab.bind.txt(api.recordName?.(domain) ?? `_acme-challenge.${domain}`);
  expect(left).toHaveLength(api.cannotRemove ? 2 : 0);
});

test('with EXEC_SEQUENCE_INTERVAL, a program that replaces the value proves a wildcard', async () => {
  const { credentials } = startExec(lab.bind, { replaces: true });
  const domain = 'in-turn.example.test';
  const run = await issue('exec', { [domain]: { ...credentials, EXEC_SEQUENCE_INTERVAL: '1' } });
  expectWildcard(run, domain);
  const calls = run.stderr.match(/(present|cleanup)(?= _acme-challenge)/g);
  expect(calls).toEqual(['present', 'cleanup', 'present', 'cleanup']);
  expect(await lab.bind.txt(`_acme-challenge.${domain}`)).toEqual([]);
});

test('exec proves a wildcard, and its echoed secret stays out of the log', async () => {
  const { credentials } = await lab.standIn(startExec);
  const run = await issue('exec', { 'exec.example.test': credentials });
  expectWildcard(run, 'exec.example.test');
  expect(run.stderr).toContain('using ***');
});

test('a module beside the config proves a wildcard', async () => {
  const { credentials } = await lab.standIn(startExampleHost);
  const directory = tempDir();
  copyFileSync(documentedModule(), join(directory, 'my-dns.mjs'));
  const run = await issue('./my-dns.mjs', { 'own.example.test': credentials }, { directory });
  expectWildcard(run, 'own.example.test');
});

test('certificates below one Duck DNS domain take turns with its one value', async () => {
  const api = await lab.standIn(startDuckDns);
  const both = { [`a.${api.zone}`]: api.credentials, [`b.${api.zone}`]: api.credentials };
  expectWildcard(await issue('duckdns', both), `b.${api.zone}`);
  const steps = api.requests.map(({ query }) => (query.get('txt') ? 'set' : 'clear'));
  expect(steps.join(' ')).toBe(Array(4).fill('set clear').join(' '));
});

test('a run with nothing due loads no provider', async () => {
  const { credentials } = await lab.standIn(startExampleHost);
  const module = documentedModule();
  appendFileSync(module, "console.error('the module runs');");
  const [certs, directory] = [{ 'idle.example.test': credentials }, tempDir()];
  expect((await issue(module, certs, { directory })).stderr).toContain('the module runs');
  const second = await issue(module, certs, { directory });
  expectWildcard(second, 'idle.example.test');
  expect(second.stderr).not.toContain('the module runs');
  // A built-in provider could not be opened with these variables.
  expectWildcard(await issue('porkbun', certs, { directory }), 'idle.example.test');
});

test('route53 proves a wildcard in an assumed role', async () => {
  const { credentials } = await lab.standIn(startRoute53, { pendingPolls: 1 });
  const role = { ...credentials, AWS_ASSUME_ROLE_ARN: ROLE, AWS_EXTERNAL_ID: 'dummy-proof' };
  expectWildcard(await issue('route53', { 'role.example.test': role }), 'role.example.test');
});

test("route53 finds a profile by the certificate's file, and by the SDK's chain", async () => {
  const api = await lab.standIn(startRoute53);
  const profile = '[dns]\naws_access_key_id = AKIASECOND\naws_secret_access_key = dummy-second\n';
  const env = {
    AWS_PROFILE: 'dns',
    AWS_SHARED_CREDENTIALS_FILE: writeTemporary('credentials', profile),
    AWS_CONFIG_FILE: writeTemporary('config', ''),
  };
  const endpoint = { AWS_ENDPOINT_URL_ROUTE_53: api.url };
  const both = { 'file.example.test': { ...endpoint, ...env }, 'chain.example.test': endpoint };
  expectWildcard(await issue('route53', both, { env }), 'chain.example.test');
});

test('inwx logs in once for two certificates', async () => {
  const api = await lab.standIn(startInwx, { twoFactor: true });
  const both = { 'one.example.test': api.credentials, 'two.other.test': api.credentials };
  expectWildcard(await issue('inwx', both), 'two.other.test');
  const unlocked = api.calls('nameserver.createRecord').map(({ headers }) => headers.cookie);
  expect(new Set(unlocked).size).toBe(1);
  expect(api.calls('account.logout')).toHaveLength(1);
});

test("one certificate's refused token fails it alone, and is not shown", async () => {
  const api = await lab.standIn(startCloudflare);
  const run = await issue('cloudflare', {
    'good.example.test': api.credentials,
    'bad.example.test': { ...api.credentials, ...api.refusedCredentials },
  });
  expect(run.status).toBe(1);
  expect(run.leaf('good.example.test').issuer).toContain('Pebble');
  expect(run.stderr).toMatch(/bad\.example\.test: Cloudflare refused[^]*CF_DNS_API_TOKEN in /);
  expect(run.stderr).not.toMatch(/warning.*could not remove/);
  expect(run.stdout + run.stderr).not.toContain('marked-secret');
});

test('a record that cannot be removed costs a warning, and not the certificate', async () => {
  const api = await lab.standIn(startHttpreq);
  api.intercept(({ path }) => path.endsWith('/cleanup') && { status: 400 });
  const run = await issue('httpreq', { 'stuck.example.test': api.credentials });
  expect(run.leaf('stuck.example.test').issuer).toContain('Pebble');
  expect(run.stderr).toMatch(/warning.*could not remove the challenge answers/);
});
