// How a run meets the host: umask, groups, mounts and a full disk.
import { execFileSync, spawnSync } from 'node:child_process';
import { chownSync, cpSync, mkdirSync, readFileSync, readdirSync } from 'node:fs';
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startProcess } from '../../pebble/servers.js';
import { ROOT, certkeep, tempDir } from '../support/cli.js';
import { createSite, useServers } from './site.js';

const servers = useServers();
const NAME = 'www.example.test';
const NOBODY = 65534;
const isRoot = process.getuid() === 0;
const canMount = isRoot && spawnSync('unshare', ['--mount', 'true']).status === 0;
const modeOf = (path) => (statSync(path).mode & 0o777).toString(8);

test('umask 077 changes the mode of neither challenge files nor live files', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  const answers = join(site.webroot, '.well-known/acme-challenge');
  let modes;
  servers.relay.intercept(({ kind }) => {
    if (kind !== 'challenge') return;
    const answer = join(answers, readdirSync(answers)[0]);
    modes ??= [site.webroot, join(answers, '..'), answers, answer].map(modeOf);
  });
  await site.issue([], { prefix: ['sh', '-c', 'umask 077; exec "$@"', 'sh'] });
  expect(modes).toEqual(['755', '755', '755', '644']);
  expect(modeOf(join(site.directory, 'state'))).toMatch(/^7[15][15]$/);
  expect(modeOf(site.path(NAME))).toBe('750');
  for (const file of ['key.pem', 'fullchain.pem', 'chain.pem', 'cert.pem', 'full.pem']) {
    expect(modeOf(site.path(NAME, file))).toBe('640');
  }
});

test('a group that this user may not give is refused before any order', async ({ skip }) => {
  skip(!isRoot && process.getgroups().includes(1), 'this user is in the daemon group');
  const site = await createSite(servers, { [NAME]: { group: 'daemon' } });
  let options = {};
  if (isRoot) {
    // Nobody may be unable to enter the checkout or root's own Node.
    const copy = tempDir();
    for (const name of ['dist', 'package.json']) {
      cpSync(join(ROOT, name), join(copy, name), { recursive: true });
    }
    const user = { uid: NOBODY, gid: NOBODY };
    // A Node that is split into libraries runs only where it is.
    const runsInPlace = spawnSync(process.execPath, ['-v'], user).status === 0;
    const node = runsInPlace ? process.execPath : join(copy, 'node');
    if (!runsInPlace) cpSync(process.execPath, node);
    chownSync(site.directory, NOBODY, NOBODY);
    options = { ...user, command: [node, `${copy}/dist/certkeep.cjs`] };
  }
  const { status, stderr } = await certkeep(['issue'], { cwd: site.directory, ...options });
  expect(stderr).toMatch(/www\.example\.test: .*daemon/);
  expect(status).toBe(1);
  expect(servers.relay.count('newOrder')).toBe(0);
});

/** Mounts in a namespace of the test's own, so that nothing outlives it. */
async function mountPrivately(...args) {
  const script = 'mount "$@" && echo mounted && exec sleep 600';
  const holder = await startProcess('unshare', ['--mount', 'sh', '-c', script, 'sh', ...args], {
    ready: (output) => output.startsWith('mounted'),
  });
  onTestFinished(holder.stop);
  return {
    prefix: ['nsenter', '--mount', '--target', String(holder.pid)],
    view: (path) => `/proc/${holder.pid}/root${path}`,
  };
}

test("a bind mount of the certificate's directory shows each renewal", async ({ skip }) => {
  skip(!canMount, 'mounting needs root');
  const site = await createSite(servers, { [NAME]: {} });
  await site.run(['placeholders']);
  const target = tempDir();
  const [enter, ...args] = (await mountPrivately('--bind', site.path(NAME), target)).prefix;
  const seen = new Set();
  for (let renewal = 0; renewal < 3; renewal++) {
    await site.issue(['--force']);
    const inside = execFileSync(enter, [...args, 'cat', join(target, 'full.pem')]).toString();
    expect(inside).toBe(site.read(NAME, 'full.pem'));
    seen.add(inside);
  }
  expect(seen.size).toBe(3);
});

test('a disk that fills during a renewal leaves the old pair, and the next run finishes', async ({
  skip,
}) => {
  skip(!canMount, 'mounting needs root');
  const site = await createSite(servers, { [NAME]: {} });
  const state = join(site.directory, 'state');
  mkdirSync(state);
  const { prefix, view } = await mountPrivately(
    '-t',
    'tmpfs',
    '-o',
    'size=1m,mode=755',
    'x',
    state,
  );
  const issue = () => site.run(['-c', join(site.directory, 'certs.yaml'), 'issue'], { prefix });
  const installed = () => readFileSync(view(site.path(NAME, 'full.pem')), 'utf8');
  expect((await issue()).status).toBe(0);
  const before = installed();

  const filler = view(join(state, 'filler'));
  const stopFilling = servers.relay.intercept(({ kind }) => {
    if (kind !== 'certificate') return;
    expect(() => writeFileSync(filler, Buffer.alloc(2 ** 21))).toThrow('ENOSPC');
  });
  site.configure({ [NAME]: { extraDomainNames: ['new.example.test'] } });
  const { status, stderr } = await issue();
  expect(stderr).toMatch(/www\.example\.test: .*(space|full)/i);
  expect(status).toBe(1);
  expect(installed()).toBe(before);

  stopFilling();
  rmSync(filler);
  expect((await issue()).status).toBe(0);
  expect(installed()).not.toBe(before);
});
