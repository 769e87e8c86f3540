// Real mounts: bindfs for shares that lack something, and a bind mount of a single file.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { createSite, useServers } from '../e2e/site.js';

const NAME = 'www.example.test';
const servers = useServers();
const canMount =
  process.getuid() === 0 &&
  existsSync('/dev/fuse') &&
  spawnSync('unshare', ['--mount', 'true']).status === 0;

beforeEach(({ skip }) => skip(!canMount, 'mounting needs root and FUSE'));

function mountShare(site, name, ...options) {
  const [source, target] = [`${name}.disk`, name].map((part) => join(site.directory, part));
  for (const directory of [source, target]) mkdirSync(directory);
  execFileSync('bindfs', [...options, source, target]);
  onTestFinished(() => void execFileSync('umount', ['--lazy', target]));
  return target;
}

const restarting = (site, path) => ({
  copies: [{ path, content: 'key', mode: '0600', restartServices: ['app'] }],
  restartCommand: ['sh', '-c', 'echo "$1" >> "$0"', join(site.directory, 'reloads')],
});

test.each([
  ['refuses owners', ['--chown-deny'], /cannot set a file's owner/],
  ['refuses modes', ['--chmod-deny'], /chmod|cannot set a file's mode/],
  ['shows keys to everyone', ['--perms=0777'], /gives every file mode 0777/],
])('a stateDir that %s is named, and costs no order', async (_, options, cause) => {
  const site = await createSite(servers, { [NAME]: {} });
  mountShare(site, 'state', ...options);
  const { status, stderr } = await site.run(['issue']);
  expect(stderr).toMatch(cause);
  expect([status, servers.relay.count('newOrder')]).toEqual([1, 0]);
});

test('a stateDir whose modes are fixed, and private, is used with a warning and one reload', async () => {
  const site = await createSite(servers, { [NAME]: { reloadServices: ['web'] } });
  mountShare(site, 'state', '--perms=0700');
  expect((await site.issue()).stderr).toContain('gives every file mode 0700');
  await site.issue();
  expect([site.isIssued(NAME), site.reloads()]).toEqual([true, ['web']]);
});

test('a copy on a share whose modes are fixed restarts its service once, and its mode is reported', async () => {
  const site = await createSite(servers, {});
  const path = join(mountShare(site, 'share', '--perms=0755'), 'key.pem');
  site.configure({ [NAME]: restarting(site, path) });
  expect((await site.issue()).stderr).toContain(`${path} has mode 0755`);
  for (let run = 0; run < 2; run++) await site.issue();
  expect(site.reloads()).toEqual(['app']);
  expect((await site.run(['wait', NAME, '--timeout', '30'])).status).toBe(0);
});

test('a copy that is a single mounted file is written in place', async () => {
  const site = await createSite(servers, {});
  const [outside, path] = ['outside.pem', 'mounted.pem'].map((name) => join(site.directory, name));
  for (const file of [outside, path]) writeFileSync(file, 'x'.repeat(9000));
  site.configure({ [NAME]: restarting(site, path) });
  const script = 'mount --bind "$0" "$1" && shift && exec "$@"';
  const prefix = ['unshare', '--mount', 'sh', '-c', script, outside, path];
  for (let run = 0; run < 2; run++) await site.issue([], { prefix });
  expect(readFileSync(outside, 'utf8')).toBe(site.read(NAME, 'key.pem'));
  expect(site.reloads()).toEqual(['app']);
});
