import { existsSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startPebble } from '../../pebble/servers.js';
import { CLI } from '../support/cli.js';
import { createSite, manyCerts, useServers } from './site.js';

const servers = useServers();
const NAME = 'www.example.test';

test('a first certificate takes at most 10 requests, and a second run none and no hook', async () => {
  const { relay } = servers;
  // Pebble works in the background, so how many polls find it still busy is up to the machine.
  const early = new Set();
  relay.intercept(async (request, forward) => {
    const isPoll =
      request.kind === 'order' ||
      (request.kind === 'authorization' && relay.count('challenge') > 0);
    if (!isPoll) return;
    const { status } = JSON.parse((await forward()).body);
    if (status === 'pending' || status === 'processing') early.add(request);
  });
  const hooks = { postRun: 'echo ran >> ../../post-runs', reloadServices: ['nginx'] };
  const site = await createSite(servers, { [NAME]: hooks });
  await site.issue();
  expect(site.isIssued(NAME)).toBe(true);
  const kinds = relay.requests.filter((request) => !early.has(request)).map(({ kind }) => kind);
  expect(kinds.length, kinds.join()).toBeLessThanOrEqual(10);
  expect(relay.connections).toBe(1);

  relay.reset();
  await site.issue();
  expect(relay.requests).toEqual([]);
  expect(site.reloads()).toEqual(['nginx']);
  expect(readFileSync(join(site.directory, 'post-runs'), 'utf8')).toBe('ran\n');
  expect(await site.status(NAME)).toMatchObject({ state: 'valid', lastError: null });
});

test.each([
  ['an unknown option', { [NAME]: { webrot: '/srv' } }, {}, /certs\.yaml:\d+.*webroot/s],
  ['terms that are not accepted', { [NAME]: {} }, { acceptTerms: false }, /acceptTerms/],
])('%s exits 2 and changes nothing', async (_, certs, top, message) => {
  const site = await createSite(servers, {});
  site.configure(certs, top);
  const { status, stderr } = await site.run(['issue']);
  expect(stderr).toMatch(message);
  expect(status).toBe(2);
  expect(readdirSync(site.directory)).toEqual(['certs.yaml']);
  expect(servers.relay.requests).toEqual([]);
});

test('a dry run names the certificate, and neither writes nor asks the CA', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  expect((await site.issue(['--dry-run'])).stdout).toContain(NAME);
  expect(readdirSync(site.directory)).toEqual(['certs.yaml']);
  expect(servers.relay.requests).toEqual([]);
});

test('in a pipe the output is plain lines, and with --json it is one document', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  const { stdout, stderr } = await site.issue();
  expect(stdout + stderr).toContain(NAME);
  for (const control of ['\x1b', '\r']) expect(stdout + stderr).not.toContain(control);
  const json = await site.issue(['--force', '--json']);
  expect(JSON.parse(json.stdout).certs).toMatchObject([{ name: NAME }]);
});

test('eleven certificates share one account, and their service is reloaded once', async () => {
  const certs = manyCerts(11, { reloadServices: ['nginx'] });
  const site = await createSite(servers, certs);
  await site.issue();
  expect(Object.keys(certs).filter(site.isIssued)).toHaveLength(11);
  expect(servers.relay.count('newAccount')).toBe(1);
  expect(site.reloads()).toEqual(['nginx']);
  await site.issue();
  expect(site.reloads()).toEqual(['nginx']);
});

test('a failed postRun exits 1, and the next run retries it without an order', async () => {
  const site = await createSite(servers, { [NAME]: { postRun: 'exit 1' } });
  expect((await site.run(['issue'])).status).toBe(1);
  expect(site.isIssued(NAME)).toBe(true);
  expect((await site.status(NAME)).hooksPending).toBe(true);

  servers.relay.reset();
  site.configure({ [NAME]: { postRun: 'touch ../../fixed' } });
  await site.issue();
  expect(existsSync(join(site.directory, 'fixed'))).toBe(true);
  expect(servers.relay.requests).toEqual([]);
  expect((await site.status(NAME)).hooksPending).toBe(false);
});

test('a certificate is reissued when a name is removed', async () => {
  const site = await createSite(servers, { [NAME]: { extraDomainNames: ['old.example.test'] } });
  await site.issue();
  expect(site.names(NAME)).toEqual(['DNS:old.example.test', `DNS:${NAME}`]);
  site.configure({ [NAME]: {} });
  await site.issue();
  expect(site.names(NAME)).toEqual([`DNS:${NAME}`]);
});

test('a certificate is reissued when the server changes', async () => {
  const { bind, pebble } = servers;
  const other = await startPebble({ dnsAddress: bind.address, httpPort: pebble.httpPort });
  onTestFinished(other.stop);
  const site = await createSite(servers, { [NAME]: {} });
  await site.issue();
  site.configure({ [NAME]: { server: other.directoryUrl, serverCaFile: other.caFile } });
  await site.issue();
  expect((await other.certStatus(site.leaf(NAME).serialNumber)).Status).toBe('Valid');
});

test('a Unicode name and its punycode are one name, issued once', async () => {
  const names = {
    domain: 'Bücher.Example.test.',
    extraDomainNames: ['xn--bcher-kva.example.test'],
  };
  const site = await createSite(servers, { books: names });
  await site.issue();
  await site.issue();
  expect(site.names('books')).toEqual(['DNS:xn--bcher-kva.example.test']);
  expect(servers.relay.count('newOrder')).toBe(1);
});

test('a CA that requires external account binding issues only with it', async () => {
  const { bind, pebble } = servers;
  const ca = await startPebble({ dnsAddress: bind.address, httpPort: pebble.httpPort, eab: true });
  onTestFinished(ca.stop);
  const settings = { server: ca.directoryUrl, serverCaFile: ca.caFile };
  const site = await createSite(servers, { [NAME]: settings });
  const refused = await site.run(['issue']);
  expect(refused.status).toBe(1);
  expect(refused.stderr).toContain('eab');

  writeFileSync(join(site.directory, 'eab.key'), `${ca.eab.hmacKey}\n`, { mode: 0o600 });
  site.configure({ [NAME]: { ...settings, eab: { kid: ca.eab.kid, hmacKeyFile: 'eab.key' } } });
  const { stdout, stderr } = await site.issue(['-v']);
  expect(site.isIssued(NAME)).toBe(true);
  expect(stdout + stderr).not.toContain(ca.eab.hmacKey);
});

test('a terminal shows progress in colour, and without colour under NO_COLOR', async ({ skip }) => {
  skip(process.platform !== 'linux', "needs util-linux's script");
  const site = await createSite(servers, { [NAME]: {} });
  const command = ['script', '-qec', '"$NODE" "$CLI" issue --force', '/dev/null'];
  async function onTerminal(NO_COLOR) {
    const env = { NODE: process.execPath, CLI, TERM: 'xterm', SHELL: '/bin/sh', NO_COLOR };
    const { status, stdout } = await site.run([], { command, env });
    expect(status, stdout).toBe(0);
    expect(stdout).toContain(`${NAME}: ordering`);
    return stdout.split('\x1b[').some((rest) => /^\d+m/.test(rest));
  }
  expect(await onTerminal(undefined)).toBe(true);
  expect(await onTerminal('1')).toBe(false);
});
