import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { expect, test } from 'vitest';
import { freePort, problem, request } from '../../pebble/servers.js';
import { CLI, eventually } from '../support/cli.js';
import { createHost, startReceiver, useCa } from './support.js';

const [A, B] = ['a.example.test', 'b.example.test'];
const ca = useCa();
const hang = (kind) => ca.relay.intercept((asked) => asked.kind === kind && new Promise(() => {}));

test('SIGHUP keeps the old config if the new one is bad, and takes a good one', async () => {
  const [first, second] = [await freePort(), await freePort()];
  const config = { defaults: ca.byHttp, listenStatus: `127.0.0.1:${first}`, certs: { [A]: {} } };
  const host = createHost(config);
  // Not `fetch`, which may reuse a connection that a reload is closing.
  const status = async (port) =>
    JSON.parse((await request(`http://127.0.0.1:${port}/status.json`)).body);
  const daemon = await host.startDaemon();
  await eventually(async () => (await fetch(`http://127.0.0.1:${first}/readyz`)).ok);

  host.configure({ ...config, certs: { [B]: { noSuchOption: 1 } } });
  daemon.kill('SIGHUP');
  await daemon.logs(/keeping the old config.*noSuchOption/);
  expect(await status(first)).toMatchObject({
    certs: [{ name: A, state: 'valid' }],
    configError: { message: expect.stringContaining('noSuchOption') },
  });

  host.configure({ ...config, listenStatus: `127.0.0.1:${ca.relay.port}` });
  daemon.kill('SIGHUP');
  await daemon.logs(/keeping the old config: cannot listen/);
  expect((await status(first)).configError.code).toBe('status-listen-failed');

  mkdirSync(host.path('later/.certkeep'), { recursive: true });
  writeFileSync(host.path('later/.certkeep/version'), '999\n');
  host.configure({ ...config, listenStatus: `127.0.0.1:${second}`, stateDir: host.path('later') });
  daemon.kill('SIGHUP');
  await daemon.logs(/keeping the old config.*state-too-new/);
  expect((await status(first)).configError.code).toBe('state-too-new');

  host.configure({ ...config, listenStatus: `127.0.0.1:${second}`, certs: { [A]: {}, [B]: {} } });
  daemon.kill('SIGHUP');
  await host.issued(B);
  expect(await status(second)).toMatchObject({
    certs: [{ name: A }, { name: B }],
    configError: null,
  });
  await expect(status(first)).rejects.toThrow();
  expect(ca.relay.count('newOrder')).toBe(2);
});

test('SIGTERM removes the open challenges and exits 0', async () => {
  const host = createHost({});
  const { server, serverCaFile } = ca.byHttp;
  const webroot = host.path('webroot');
  host.configure({ certs: { [A]: ca.byDns, [B]: { server, serverCaFile, webroot } } });
  hang('challenge');
  const daemon = await host.startDaemon();
  await eventually(() => ca.relay.count('challenge') === 2);
  const files = () => spawnSync('find', [webroot, '-type', 'f']).stdout.toString();
  expect(await ca.bind.txt(`_acme-challenge.${A}`)).toHaveLength(1);
  expect(files()).toContain('acme-challenge');

  const { status, stderr } = await daemon.stop();
  expect(status).toBe(0);
  expect(stderr).not.toMatch(/stopped before| error /);
  expect(await ca.bind.txt(`_acme-challenge.${A}`)).toEqual([]);
  expect(files()).toBe('');
  expect(await host.status(A)).toMatchObject({ state: 'placeholder', lastError: null });
});

test('files deleted or changed behind its back are put right', async () => {
  const host = createHost({});
  const copy = host.path('copy.pem');
  host.configure({ certs: { [A]: { ...ca.byHttp, copies: [{ path: copy, content: 'leaf' }] } } });
  await host.startDaemon();
  expect((await host.run('wait', A)).status).toBe(0);
  const [first, copied] = [host.leaf(A), readFileSync(copy, 'utf8')];

  writeFileSync(`${copy}.new`, 'something else');
  renameSync(`${copy}.new`, copy);
  await eventually(() => readFileSync(copy, 'utf8') === copied);
  chmodSync(host.live(A, 'key.pem'), 0o644);
  await eventually(() => (statSync(host.live(A, 'key.pem')).mode & 0o777) === 0o640);
  rmSync(host.live(A, 'chain.pem'));
  await eventually(() => existsSync(host.live(A, 'chain.pem')));
  expect(ca.relay.count('newOrder')).toBe(1);

  // In one step, and between jobs: the daemon would refill a directory that it is working on.
  await eventually(async () => !(await host.status(A)).hooksPending);
  renameSync(host.live(A, ''), host.path('removed'));
  await host.issued(A, first);
});

test('a hook that hangs delays no other certificate, and is not run twice', async () => {
  const host = createHost({});
  const slow = { postRun: `echo ran >> ${host.path('slow')}; sleep 100` };
  const reloadCommand = ['sh', '-c', `echo "$0" >> ${host.path('reloads')}`];
  const certs = { [A]: slow, [B]: { reloadServices: ['web'], reloadCommand } };
  host.configure({ defaults: ca.byHttp, certs });
  const daemon = await host.startDaemon();
  await eventually(() => host.lines('slow')[0] === 'ran' && host.lines('reloads')[0] === 'web');
  rmSync(host.live(B, 'key.pem'));
  await eventually(() => existsSync(host.live(B, 'key.pem')));
  expect(host.lines('slow')).toEqual(['ran']);
  expect((await daemon.stop()).status).toBe(0);
  expect((await host.status(A)).hooksPending).toBe(true);
});

test('issue and regenerate beside it cause no extra order, and it sees their work', async () => {
  const port = await freePort();
  const host = createHost({ listenStatus: `127.0.0.1:${port}`, certs: { [A]: ca.byDns } });
  const [, issue] = await Promise.all([host.startDaemon(), host.run('issue')]);
  expect(issue.status).toBe(0);
  expect((await host.run('regenerate', A)).status).toBe(0);
  const { serial } = await host.status(A);
  await eventually(async () =>
    (await (await fetch(`http://127.0.0.1:${port}/status.json`)).text()).includes(serial),
  );
  expect(ca.relay.count('newOrder')).toBe(2);
});

test('a failure is logged as JSON and notified once across a restart, then recovery is', async () => {
  const receiver = await startReceiver();
  const host = createHost({ notify: [{ webhook: receiver.url }], certs: { [A]: ca.byDns } });
  const allow = ca.relay.intercept(
    ({ kind }) => kind === 'newOrder' && problem(400, 'rejectedIdentifier', 'not for you'),
  );
  const first = await host.startDaemon(['--json', '-v']);
  // A daemon that is stopped before it has read the receiver's answer sends the event again.
  const record = host.path(`state/.certkeep/notified/${A}.json`);
  await eventually(() => JSON.parse(readFileSync(record)).unsent.length === 0);
  const { stdout, stderr } = await first.stop();
  const errors = stderr
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .filter((line) => line.level === 'error');
  expect(errors).toMatchObject([{ cert: A, msg: expect.stringContaining('not for you') }]);
  expect(stderr).toContain('"level":"debug"');
  expect(stdout).toBe('');
  for (const secret of ['MARKED-SECRET', ca.bind.key.secret]) expect(stderr).not.toContain(secret);

  allow();
  await (await host.startDaemon()).logs(/not for you/);
  host.shiftClock(120_000);
  await eventually(() => receiver.events().includes('recovery'));
  expect(receiver.events()).toEqual(['failure', 'recovery']);
});

test('systemd hears of readiness once there are placeholders, even with the CA silent', async () => {
  const host = createHost({ certs: { [A]: ca.byHttp } });
  const script = `#!/bin/sh\ntest -s ${host.live(A, 'key.pem')} && echo "$NOTIFY_SOCKET $*" > ${host.path('told')}\n`;
  writeFileSync(host.path('systemd-notify'), script, { mode: 0o755 });
  hang('directory');
  const socket = host.path('socket');
  await host.startDaemon([], { NOTIFY_SOCKET: socket, PATH: `${host.path()}:${process.env.PATH}` });
  await eventually(() => expect(host.lines('told')).toEqual([`${socket} --ready`]));
});

test('lines for the journal carry a priority and no time', async () => {
  const host = createHost({ certs: { [A]: { ...ca.byHttp, group: 'nosuchgroup' } } });
  const log = host.path('log');
  writeFileSync(log, '');
  const { dev, ino } = statSync(log);
  const env = { ...process.env, JOURNAL_STREAM: `${dev}:${ino}` };
  const script = `"$@" 2>>${log} & until grep -q nosuchgroup ${log}; do sleep 0.1; done; kill $!; wait $!`;
  const args = ['-c', script, 'sh', process.execPath, CLI, '-c', host.configFile, 'daemon'];
  expect(spawnSync('sh', args, { env, timeout: 60_000 }).status).toBe(0);
  expect(readFileSync(log, 'utf8')).toMatch(/^<3>a\.example\.test: .*nosuchgroup/m);
  expect(host.lines('log').filter((line) => !/^<\d>/.test(line))).toEqual([]);
});

test('a wrong config at the start is exit 2', async () => {
  const host = createHost({ certs: { [A]: { noSuchOption: 1 } } });
  expect((await host.run('daemon')).status).toBe(2);
});

test('wait is not content with a placeholder, and returns with the real certificate', async () => {
  const host = createHost({ certs: { [A]: ca.byHttp } });
  await host.run('placeholders');
  const waiting = host.spawn(['--json', 'wait', A]);
  const late = await host.run('wait', A, '--timeout', '0.2');
  expect(late).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/a.example.test: .*placeholder/),
  });
  expect(waiting.exitCode).toBe(null);
  expect(ca.relay.requests).toEqual([]);
  await host.run('issue');
  const { status, stdout } = await waiting.done;
  expect([status, JSON.parse(stdout).certs[0].state]).toEqual([0, 'valid']);
});

test.each([[[]], [['other.test']], [[A, '--timeout', 'soon']]])(
  'wait %j is exit 2',
  async (args) => {
    const host = createHost({ certs: { [A]: ca.byHttp } });
    expect((await host.run('wait', ...args)).status).toBe(2);
  },
);

test('issue notifies too: a failing hook once, and then its recovery', async () => {
  const receiver = await startReceiver();
  const config = (postRun) => ({
    notify: [{ webhook: receiver.url }],
    certs: { [A]: { server: 'selfsigned', postRun } },
  });
  const host = createHost({});
  for (const postRun of ['exit 1', 'exit 1', 'exit 0']) {
    host.configure(config(postRun));
    await host.run('issue');
  }
  expect(receiver.events()).toEqual(['failure', 'recovery']);
});
