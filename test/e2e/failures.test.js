import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createSite, dnsChallenge, holdFirst, manyCerts, useServers } from './site.js';

const servers = useServers();
const NAME = 'www.example.test';
const OTHER = 'other.example.test';

test('a failed validation exits 1, leaves the old pair and does not stop the others', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  await site.issue();
  const before = site.read(NAME, 'full.pem');

  // The new name needs a validation, which a webroot that nobody serves must fail.
  const unserved = { webroot: 'unserved', extraDomainNames: ['new.example.test'] };
  site.configure({ [NAME]: unserved, [OTHER]: {} });
  const { status, stderr } = await site.run(['issue']);
  expect(status).toBe(1);
  expect(stderr).toMatch(/www\.example\.test: .*404/);
  expect(site.read(NAME, 'full.pem')).toBe(before);
  expect(site.isIssued(NAME) && site.isIssued(OTHER)).toBe(true);
  expect((await site.status(NAME)).lastError).not.toBeNull();

  site.configure({ [NAME]: { extraDomainNames: unserved.extraDomainNames } });
  await site.issue();
  expect(site.names(NAME)).toContain('DNS:new.example.test');
});

test('a first order that fails leaves a placeholder and runs no hook', async () => {
  const certs = { [NAME]: { webroot: 'unserved', reloadServices: ['nginx'] } };
  const site = await createSite(servers, certs);
  expect((await site.run(['issue'])).status).toBe(1);
  expect(site.names(NAME)).toEqual([`DNS:${NAME}`]);
  expect((await site.status(NAME)).state).toBe('placeholder');
  expect(site.reloads()).toEqual([]);
});

test('an unknown group is refused before any order, for that certificate alone', async () => {
  const site = await createSite(servers, { [NAME]: { group: 'nosuchgroup' }, [OTHER]: {} });
  const { status, stderr } = await site.run(['issue']);
  expect(status).toBe(1);
  expect(stderr).toMatch(/www\.example\.test: .*nosuchgroup/);
  const orders = servers.relay.requests.filter(({ kind }) => kind === 'newOrder');
  expect(orders.map(({ payload }) => payload.identifiers[0].value)).toEqual([OTHER]);
});

test.each(['newOrder', 'challenge', 'finalize', 'certificate'])(
  'a renewal killed at its %s request leaves the old pair and no lock',
  async (kind) => {
    const site = await createSite(servers, { [NAME]: {} });
    await site.issue();
    const before = site.read(NAME, 'full.pem');

    site.configure({ [NAME]: { extraDomainNames: [OTHER], reloadServices: ['nginx'] } });
    const held = holdFirst(servers.relay, kind);
    const child = site.spawn(['issue']);
    await held;
    child.kill('SIGKILL');
    await child.done;
    expect(site.read(NAME, 'full.pem')).toBe(before);

    await site.issue();
    expect(site.names(NAME)).toEqual([`DNS:${OTHER}`, `DNS:${NAME}`]);
    expect(site.reloads()).toEqual(['nginx']);
  },
);

test('two runs that start together place one order for each certificate', async () => {
  const site = await createSite(servers, manyCerts(3));
  await Promise.all([site.issue(), site.issue()]);
  expect(servers.relay.count('newOrder')).toBe(3);
  expect(servers.relay.count('newAccount')).toBe(1);
});

test('Ctrl-C removes our TXT records and leaves those of another host', async () => {
  const { bind, relay } = servers;
  const record = '_acme-challenge.example.test';
  bind.update(`update add ${record} 1 TXT foreign`);
  const wildcard = { extraDomainNames: ['*.example.test'], ...dnsChallenge(bind) };
  const site = await createSite(servers, { 'example.test': wildcard });
  const held = holdFirst(relay, 'challenge');
  const child = site.spawn(['issue']);
  await held;
  expect(await bind.txt(record)).toHaveLength(3);
  child.kill('SIGINT');
  expect((await child.done).status).not.toBe(0);
  expect(await bind.txt(record)).toEqual(['foreign']);
});

test('Ctrl-C removes the challenge file from the webroot', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  const answers = () => readdirSync(join(site.webroot, '.well-known/acme-challenge'));
  const held = holdFirst(servers.relay, 'challenge');
  const child = site.spawn(['issue']);
  await held;
  expect(answers()).toHaveLength(1);
  child.kill('SIGINT');
  await child.done;
  expect(answers()).toEqual([]);
});
