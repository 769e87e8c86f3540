import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createSite, useServers } from '../e2e/site.js';
import { certkeep, eventually, tempDir, writeConfig } from '../support/cli.js';

const servers = useServers();
const NAME = 'new.example.test';
const LOCAL = { defaults: { server: 'selfsigned' }, certs: { 'a.test': {} } };

async function siteWith(certs = {}) {
  const defaults = { dnsResolver: servers.bind.address };
  const site = await createSite(servers, certs, { defaults });
  fs.mkdirSync(site.webroot, { recursive: true });
  const file = join(site.directory, 'certs.yaml');
  const port = ['--http-port', String(servers.pebble.httpPort)];
  const add = (...args) => site.run(['add', ...args, ...port]);
  return { ...site, file, add, text: () => fs.readFileSync(file, 'utf8') };
}

const orders = () => servers.relay.requests.filter(({ kind }) => kind === 'newOrder');

test('add keeps the comments, orders, and says where the files are and that nothing renews them', async () => {
  const site = await siteWith({ 'old.example.test': {} });
  fs.writeFileSync(site.file, `# Mine\n${site.text()}# The end\n`);
  const before = site.text();
  const { status, stdout, stderr } = await site.add(NAME, '--reload', 'web');
  expect(status, stderr).toBe(0);
  expect(site.text().replace(/ {2}new\.example[^]*- web\n/, '')).toBe(before);
  expect([site.isIssued(NAME), site.reloads(), orders().length]).toEqual([true, ['web'], 1]);
  expect(stdout).toContain(site.path(NAME, 'key.pem'));
  expect(stdout).toContain('no daemon is running');
  expect(await site.add(NAME)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('already'),
  });
});

test('a missing challenge is told in terms of flags, and another fault as it is', async () => {
  const cwd = tempDir();
  writeConfig(cwd, { defaults: { server: servers.relay.directoryUrl }, certs: {} });
  const add = (...args) => certkeep(['add', ...args, '--no-issue'], { cwd });
  expect(await add(NAME)).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/^add needs .*--webroot/),
  });
  expect((await add(`*.${NAME}`, '--webroot', cwd)).stderr).toContain('the wildcard');
});

test('a running daemon is told of the new certificate', async () => {
  const site = await siteWith();
  const daemon = site.spawn(['daemon']);
  onTestFinished(() => (daemon.kill(), daemon.done));
  const log = () => daemon.output.stdout + daemon.output.stderr;
  await eventually(() => log().includes('started with 0'));
  const { stdout } = await site.add(NAME, '--json');
  expect(JSON.parse(stdout)).toMatchObject({ renewer: 'daemon', certs: [{ state: 'valid' }] });
  await eventually(() => log().includes('reloaded with 1 certificate'));
  expect(orders()).toHaveLength(1);
});

test('a mistyped webroot or service is caught before a directory is made or an order spent', async () => {
  const site = await siteWith();
  const bin = tempDir();
  const systemctl = '#!/bin/sh\necho "No files found" >&2; exit 1\n';
  fs.writeFileSync(join(bin, 'systemctl'), systemctl, { mode: 0o755 });
  const [typo, file] = [join(site.directory, 'htlm'), join(site.directory, 'new.yaml')];
  const flags = [NAME, '-c', file, '--webroot', typo, '--reload', 'ngnix', '--accept-terms'];
  flags.push('--server', servers.relay.directoryUrl, '--state-dir', 'state');
  const run = (command) =>
    site.run([command, ...flags], { env: { PATH: `${bin}:${process.env.PATH}` } });
  const caught = expect.stringMatching(/htlm does not exist[^]*cannot find ngnix/);
  expect(await run('add')).toMatchObject({ status: 1, stderr: caught });
  expect(fs.existsSync(file)).toBe(false);
  expect(await run('init')).toMatchObject({ status: 0, stderr: caught });
  expect([fs.existsSync(typo), servers.relay.requests]).toEqual([false, []]);
});

test('a failed probe writes nothing, and with --no-issue an entry and a placeholder', async () => {
  const site = await siteWith();
  const before = site.text();
  const args = [NAME, '--webroot', tempDir()];
  expect(await site.add(...args)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('404'),
  });
  expect(site.text()).toBe(before);
  expect((await site.add(...args, '--no-issue')).status).toBe(0);
  expect([(await site.status(NAME)).state, orders()]).toEqual(['placeholder', []]);
});

test('a new config rehearses, and gives its CA to the next certificate', async () => {
  const cwd = tempDir();
  const add = (...args) => certkeep(['add', '-c', 'certs.yaml', ...args], { cwd });
  expect((await add('a.test', '--server', 'selfsigned', '--state-dir', 'state')).status).toBe(0);
  expect(fs.readFileSync(join(cwd, 'certs.yaml'), 'utf8')).toContain(
    'defaults:\n  server: selfsigned\n  rehearse: true\n',
  );
  expect((await add('*.b.test', '--name', 'b')).stdout).toContain('b: issued');
});

test('the terms are accepted only by the flag', async () => {
  const site = await siteWith();
  site.configure({}, { acceptTerms: false });
  const refused = await site.add(NAME);
  expect(refused).toMatchObject({ status: 2, stderr: expect.stringContaining('--accept-terms') });
  expect(servers.relay.requests).toEqual([]);
  expect((await site.add(NAME, '--accept-terms')).status).toBe(0);
});

test('a read-only config is refused, with the lines to add', async () => {
  const file = writeConfig(tempDir(), LOCAL);
  fs.chmodSync(file, 0o444);
  const { status, stderr } = await certkeep(['add', '-c', file, 'b.test', '--reload', 'web']);
  expect(status).toBe(2);
  expect(stderr).toMatch(/read-only[^]*\n {4}b\.test:\n {6}reloadServices:\n {8}- web/);
});

test.each([
  ['line ends of CR alone', (text) => text.replaceAll('\n', '\r')],
  ["a DOS editor's end mark", (text) => `${text}\x1a`],
  ['the marks of joined files', (text) => text.replace(/^certs/m, '\uFEFFcerts')],
])('a config with %s is added to and removed from', async (_, save) => {
  const file = writeConfig(tempDir(), LOCAL);
  const plain = fs.readFileSync(file, 'utf8');
  fs.writeFileSync(file, save(plain));
  expect(await certkeep(['add', '-c', file, 'b.test', '--no-issue'])).toMatchObject({ status: 0 });
  const added = fs.readFileSync(file, 'utf8');
  expect(added).toBe(`${plain}  b.test: {}\n`);
  fs.writeFileSync(file, save(added));
  expect(await certkeep(['remove', '-c', file, 'b.test'])).toMatchObject({ status: 0 });
  expect(fs.readFileSync(file, 'utf8')).toBe(plain);
});

test('names may be separated by commas, and a missing challenge is asked for by its flags', async () => {
  const file = writeConfig(tempDir(), LOCAL);
  await certkeep(['add', '-c', file, 'b.test,c.test', '--no-issue']);
  expect(fs.readFileSync(file, 'utf8')).toMatch(/b\.test:\s+extraDomainNames:\s+- c\.test/);
  const server = ['--server', servers.relay.directoryUrl];
  expect(await certkeep(['add', '-c', file, 'd.test', ...server])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('--webroot, --listen-http or --dns-provider'),
  });
});

test('commands that add at once lose no entry, and a linked config keeps its link and mode', async () => {
  const file = writeConfig(tempDir(), LOCAL);
  fs.chmodSync(file, 0o640);
  const link = join(tempDir(), 'link.yaml');
  fs.symlinkSync(file, link);
  const names = ['b.test', 'c.test', 'd.test'];
  await Promise.all(names.map((name) => certkeep(['add', '-c', link, name, '--no-issue'])));
  for (const name of names) expect(fs.readFileSync(file, 'utf8')).toContain(name);
  expect([fs.lstatSync(link).isSymbolicLink(), fs.statSync(file).mode & 0o777]).toEqual([
    true,
    0o640,
  ]);
});

test("a first issue says where the files are, and a later one doesn't", async () => {
  const file = writeConfig(tempDir(), LOCAL);
  expect((await certkeep(['issue', '-c', file])).stderr).toMatch(/a\.test\/key\.pem\n.*no daemon/);
  expect((await certkeep(['issue', '-c', file, '--force'])).stderr).not.toContain('key.pem');
});

test('a user who may not read the files is not told that there are none', async ({ skip }) => {
  const directory = tempDir();
  const file = writeConfig(directory, LOCAL);
  await certkeep(['issue', '-c', file]);
  const isRoot = process.getuid() === 0;
  const other = isRoot ? { uid: 65534, gid: 65534 } : {};
  skip((await certkeep(['--version'], other)).status !== 0, 'other users cannot run this build');
  if (!isRoot) {
    fs.chmodSync(join(directory, 'state'), 0);
    onTestFinished(() => fs.chmodSync(join(directory, 'state'), 0o755));
  }
  const { status, stderr } = await certkeep(['issue', '-c', file], other);
  expect([status, stderr]).toEqual([1, expect.stringContaining('may not read')]);
  expect(stderr).not.toContain('no certificate');
  for (const command of [['status'], ['show', 'a.test']]) {
    const { stdout } = await certkeep([...command, '-c', file], other);
    expect(stdout).toContain('unknown');
    expect(stdout).not.toMatch(/missing|no certificate|\bnow\b/);
  }
});
