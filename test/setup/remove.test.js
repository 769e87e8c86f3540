import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, problem } from '../../pebble/servers.js';
import { openFileStore } from '../../src/state/files.js';
import { createSite, useServers } from '../e2e/site.js';
import { serve } from '../reconcile/support.js';
import { eventually, tempDir } from '../support/cli.js';

const servers = useServers();
const [NAME, OTHER] = ['www.example.test', 'other.example.test'];
const count = (kind) => servers.relay.requests.filter((request) => request.kind === kind).length;

async function issuedSite() {
  const site = await createSite(servers, { [NAME]: {}, [OTHER]: {} });
  await site.issue();
  const file = join(site.directory, 'certs.yaml');
  const remove = (...args) => site.run(['remove', ...args]);
  return { ...site, file, remove, text: () => fs.readFileSync(file, 'utf8') };
}

test('remove keeps the files and warns of a service, and can revoke and purge later', async () => {
  const site = await issuedSite();
  const port = await freePort();
  await serve(port, site.read(NAME, 'key.pem'), site.read(NAME, 'fullchain.pem'));
  site.configure({ [NAME]: { verify: [`127.0.0.1:${port}`] }, [OTHER]: {} });
  const warning = expect.stringContaining(`still served at 127.0.0.1:${port}`);
  expect(await site.remove(NAME)).toMatchObject({ status: 0, stderr: warning });
  expect([site.text().includes(NAME), site.isIssued(NAME)]).toEqual([false, true]);

  const store = openFileStore(site.path(''));
  for (const collection of ['watched', 'rehearsed']) await store.put(collection, NAME, {});
  const { stdout, stderr } = await site.remove(NAME, '--revoke', '--purge', '--json');
  expect(stderr).toContain('will not start');
  expect([await store.list('watched'), await store.list('rehearsed')]).toEqual([[], []]);
  expect(JSON.parse(stdout), stderr).toMatchObject({ revoked: expect.any(String), kept: [] });
  expect([fs.existsSync(site.path(NAME)), site.isIssued(OTHER)]).toEqual([false, true]);
  const history = (await site.run(['history', NAME])).stdout;
  expect(history).toMatch(/taken out[^]*revocation.*cessationOfOperation[^]*deleted/);
});

test('a running daemon neither replaces nor recreates what is revoked and purged', async () => {
  const site = await issuedSite();
  const daemon = site.spawn(['daemon']);
  onTestFinished(() => (daemon.kill(), daemon.done));
  const log = () => daemon.output.stdout + daemon.output.stderr;
  await eventually(() => log().includes('started with 2'));
  expect((await site.remove(NAME, '--revoke', '--purge')).status).toBe(0);
  await eventually(() => log().includes('reloaded with 1'));
  daemon.kill();
  await daemon.done;
  expect([count('newOrder'), fs.existsSync(site.path(NAME))]).toEqual([2, false]);
});

test('a revocation that fails leaves the entry and the files', async () => {
  const site = await issuedSite();
  const before = site.text();
  const body = { type: 'urn:ietf:params:acme:error:unauthorized', detail: 'no' };
  servers.relay.intercept(({ kind }) =>
    kind === 'revokeCert' ? { status: 403, body } : undefined,
  );
  expect((await site.remove(NAME, '--revoke', '--purge')).status).toBe(1);
  expect([site.text(), site.isIssued(NAME)]).toEqual([before, true]);
});

test('a compromised certificate is not forgotten before the CA has revoked it', async () => {
  const site = await issuedSite();
  const { serial } = await site.status(NAME);
  const refusal = problem(403, 'unauthorized', 'no');
  const allow = servers.relay.intercept(({ kind }) => kind === 'revokeCert' && refusal);
  await site.run(['revoke', NAME, '--reason', 'keyCompromise', '--no-replace']);
  const { status, stderr } = await site.remove(NAME, '--revoke', '--purge');
  expect([status, site.text().includes(NAME)]).toEqual([1, true]);
  expect(stderr).toContain(`${serial} is not revoked yet`);
  allow();
  expect((await site.remove(NAME)).status).toBe(0);
  expect((await servers.pebble.certStatus(serial)).Status).toBe('Revoked');
});

test("purging follows no link, leaves others' files, and takes no name but a certificate's", async () => {
  const site = await issuedSite();
  const elsewhere = tempDir();
  fs.writeFileSync(join(elsewhere, 'key.pem'), 'mine');
  fs.symlinkSync(elsewhere, site.path(NAME, '.gen-99'));
  fs.writeFileSync(site.path(NAME, 'notes'), '');
  expect((await site.remove(NAME, '--purge')).stdout).toContain(`kept ${site.path(NAME, 'notes')}`);
  expect([site.path(NAME), elsewhere].map((path) => fs.readdirSync(path))).toEqual([
    ['notes'],
    ['key.pem'],
  ]);
  for (const name of ['.certkeep', '..', `../state/${OTHER}`, 'never.test']) {
    expect((await site.remove(name, '--purge')).status).toBe(2);
  }
});

test('an entry is found in an included file, and stays if another depends on its anchor', async () => {
  const site = await createSite(servers, {});
  site.configure({}, { include: ['more.yaml'] });
  const more = join(site.directory, 'more.yaml');
  const first = 'certs:\n  a.test: &same\n    reuseKey: true\n';
  fs.writeFileSync(more, `${first}  b.test: *same\n`);
  expect((await site.run(['remove', 'a.test'])).status).toBe(2);
  expect((await site.run(['remove', 'b.test'])).status).toBe(0);
  expect(fs.readFileSync(more, 'utf8')).toBe(first);
});
