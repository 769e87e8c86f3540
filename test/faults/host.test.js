import { spawnSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createSite, holdFirst, manyCerts, useServers } from '../e2e/site.js';
import { NAME } from './service.js';

const servers = useServers();
const SELF = { server: 'selfsigned', serverCaFile: null };
const canMount = process.getuid() === 0 && spawnSync('unshare', ['--mount', 'true']).status === 0;

test.for([
  ['the state directory', '', ''],
  ['its records alone', '.certkeep', 'certs'],
])('a read-only mount of %s costs no order', async ([, ...path], { skip }) => {
  skip(!canMount, 'mounting needs root; every-step.test.js injects the same fault');
  const site = await createSite(servers, { [NAME]: {} });
  await site.issue();
  const before = site.read(NAME, 'full.pem');
  const script = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"';
  const prefix = ['unshare', '--mount', 'sh', '-c', script, site.path(...path)];
  await site.issue([], { prefix });

  const { status, stdout } = await site.run(['issue', '--force'], { prefix });
  expect(stdout).toContain('disk-read-only');
  expect(status).toBe(1);
  expect(servers.relay.count('newOrder')).toBe(1);
  expect(site.read(NAME, 'full.pem')).toBe(before);
});

test('a regenerate that a missing group stops is carried out by a later run', async () => {
  const settings = { ...SELF, reuseKey: true };
  const site = await createSite(servers, { [NAME]: settings });
  await site.issue();
  const key = site.read(NAME, 'key.pem');
  site.configure({ [NAME]: { ...settings, group: 'no-such-group' } });
  expect((await site.run(['regenerate', NAME])).status).toBe(1);
  expect(site.read(NAME, 'key.pem')).toBe(key);
  site.configure({ [NAME]: settings });
  await site.issue();
  expect(site.read(NAME, 'key.pem')).not.toBe(key);
});

test('a validMinDays beyond the lifetime draws a warning on each run, and no renewal', async () => {
  const site = await createSite(servers, { [NAME]: { ...SELF, validMinDays: 3000 } });
  const first = await site.issue();
  expect((first.stdout + first.stderr).match(/valid until/g)).toHaveLength(1);
  const { serialNumber } = site.leaf(NAME);
  for (const { stderr } of [first, await site.issue(), await site.run(['status'])]) {
    expect(stderr.match(/validMinDays is 3000/g)).toHaveLength(1);
  }
  expect(site.leaf(NAME).serialNumber).toBe(serialNumber);
});

test('a copy that fails holds up no reload, and the reload is repeated once it is written', async () => {
  const site = await createSite(servers, {});
  const obstacle = join(site.directory, 'not-a-directory');
  writeFileSync(obstacle, '');
  const copies = [{ path: join(obstacle, 'key.pem'), content: 'key' }];
  site.configure({ [NAME]: { ...SELF, copies, reloadServices: ['web'] } });
  for (let run = 0; run < 2; run++) {
    const { status, stdout } = await site.run(['issue']);
    expect(stdout).toContain('copy-failed');
    expect(status).toBe(1);
    expect(site.reloads()).toEqual(['web']);
  }
  rmSync(obstacle);
  await site.issue();
  expect(site.reloads()).toEqual(['web', 'web']);
  expect((await site.status(NAME)).hooksPending).toBe(false);
});

test('Ctrl-C is reported once, and counts as no failure', async () => {
  const site = await createSite(servers, manyCerts(3));
  site.configure(manyCerts(3), { maxConcurrentRenewals: 1 });
  const held = holdFirst(servers.relay, 'newOrder');
  const child = site.spawn(['issue']);
  await held;
  child.kill('SIGINT');
  const { status, stderr } = await child.done;
  expect(status).toBe(1);
  expect(stderr.match(/interrupted/g)).toHaveLength(1);
  const { certs } = JSON.parse((await site.run(['status', '--json'])).stdout);
  expect(certs.map(({ lastError }) => lastError)).toEqual([null, null, null]);
});
