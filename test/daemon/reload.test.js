import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { userInfo } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, request } from '../../pebble/servers.js';
import { eventually } from '../support/cli.js';
import { createHost, useCa } from './support.js';

const [A, B] = ['a.example.test', 'b.example.test'];
const LOCAL = { server: 'selfsigned' };
const ca = useCa();
const count = (daemon, text) => daemon.output.stderr.split(text).length - 1;

/** Returns once the daemon has run the job again, so that whatever it would undo is undone. */
async function provokeJob(host, name) {
  chmodSync(host.live(name, 'key.pem'), 0o600);
  await eventually(() => (statSync(host.live(name, 'key.pem')).mode & 0o777) === 0o640);
}

const tracingFiles = (host) => ({
  NODE_OPTIONS: ['shifted-clock.js', 'file-calls.js']
    .map((file) => `--import ${new URL(file, import.meta.url)}`)
    .join(' '),
  FILE_CALLS_UNDER: host.path('state'),
});

async function reload(daemon) {
  const before = count(daemon, 'reloaded with');
  daemon.kill('SIGHUP');
  await eventually(() => count(daemon, 'reloaded with') > before);
}

async function startSettled(host, name) {
  const daemon = await host.startDaemon();
  await eventually(async () => !(await host.status(name)).needsAttention);
  return daemon;
}

test('a name that issue added beside the daemon stays, for one order', async () => {
  const host = createHost({ certs: { [A]: ca.byDns } });
  const daemon = await startSettled(host, A);
  host.configure({ certs: { [A]: { ...ca.byDns, extraDomainNames: [B] } } });
  expect((await host.run('issue')).status).toBe(0);
  await daemon.logs(/reloaded with/);
  await provokeJob(host, A);
  expect(host.leaf(A).subjectAltName).toContain(B);
  expect(ca.relay.count('newOrder')).toBe(2);
  expect(daemon.output.stderr).not.toMatch(/ error /);
});

const otherGroup =
  process.getuid() === 0 ? 1 : process.getgroups().find((gid) => gid !== userInfo().gid);

test.skipIf(otherGroup === undefined)(
  'a group that issue set beside the daemon stays (needs root or a second group)',
  async () => {
    const cert = (group) => ({ certs: { [A]: { ...LOCAL, group: String(group) } } });
    const host = createHost(cert(userInfo().gid));
    const daemon = await startSettled(host, A);
    host.configure(cert(otherGroup));
    expect((await host.run('issue')).status).toBe(0);
    await daemon.logs(/reloaded with/);
    await provokeJob(host, A);
    expect(statSync(host.live(A, 'key.pem')).gid).toBe(otherGroup);
  },
);

test('a copy that issue changed beside the daemon stays, for one restart', async () => {
  const host = createHost({});
  const path = host.path('copy.pem');
  const restartCommand = ['sh', '-c', `echo "$0" >> ${host.path('restarts')}`];
  const copyAs = (content) => {
    const copies = [{ path, content, restartServices: ['app'] }];
    host.configure({ certs: { [A]: { ...LOCAL, restartCommand, copies } } });
  };
  copyAs('leaf');
  const daemon = await startSettled(host, A);
  const before = host.lines('restarts').length;
  copyAs('full');
  expect((await host.run('issue')).status).toBe(0);
  await daemon.logs(/reloaded with/);
  expect(readFileSync(path, 'utf8')).toContain('PRIVATE KEY');
  expect(host.lines('restarts')).toHaveLength(before + 1);
});

test('a config that is refused is read once, repairs go on, and its next edit is read', async () => {
  const host = createHost({ certs: { [A]: LOCAL } });
  const daemon = await startSettled(host, A);
  host.configure({ certs: { [A]: { noSuchOption: 1 } } });
  for (let round = 0; round < 3; round++) await provokeJob(host, A);
  expect(count(daemon, 'keeping the old config')).toBe(1);
  host.configure({ certs: { [A]: LOCAL, [B]: LOCAL } });
  await provokeJob(host, A);
  await daemon.logs(/reloaded with 2 certificates/);
});

test('two daemons whose configs differ in a name do not order in a loop, and say why', async () => {
  const older = createHost({ certs: { [A]: ca.byDns } });
  const first = await startSettled(older, A);
  const certs = { [A]: { ...ca.byDns, extraDomainNames: [B] } };
  await createHost({ stateDir: older.path('state'), certs }).startDaemon();
  await first.logs(/a\.example\.test: .*config-conflict/);
  await provokeJob(older, A);
  await provokeJob(older, A);
  expect(older.leaf(A).subjectAltName).toContain(B);
  expect(ca.relay.count('newOrder')).toBe(2);
});

test('reloads that change nothing leave a job that waits for DNS alone', async () => {
  const host = createHost({ certs: { [A]: { ...ca.byDns, dnsPropagationWait: 7 } } });
  const daemon = await host.startDaemon();
  await eventually(
    async () => {
      await reload(daemon);
      return host.leaf(A).issuer.includes('Pebble');
    },
    { intervalMs: 500 },
  );
  expect(ca.relay.count('newOrder')).toBe(1);
  expect(daemon.output.stderr).not.toMatch(/ error /);
});

test('a connection to the status server outlives a reload', async () => {
  const port = await freePort();
  const config = { listenStatus: `127.0.0.1:${port}`, defaults: LOCAL };
  const host = createHost({ ...config, certs: { [A]: {} } });
  const daemon = await host.startDaemon();
  const socket = connect(port, '127.0.0.1');
  await once(socket, 'connect');
  host.configure({ ...config, certs: { [B]: {} } });
  await reload(daemon);
  socket.write('GET /status.json HTTP/1.0\r\n\r\n');
  const answer = (await socket.toArray()).join('');
  expect(answer).toContain('200 OK');
  expect(answer).not.toContain(A);
});

test('a reload with another stateDir moves the work there', async () => {
  const host = createHost({ certs: { [A]: LOCAL } });
  const daemon = await startSettled(host, A);
  host.configure({ stateDir: host.path('other'), certs: { [A]: LOCAL } });
  await reload(daemon);
  await eventually(async () => (await host.status(A)).state === 'valid');
  expect(existsSync(host.path('other', A, 'key.pem'))).toBe(true);
});

test("a hook's trap runs when the daemon is stopped", async () => {
  const host = createHost({});
  const note = (word) => `echo ${word} >> ${host.path('app')}`;
  // One process says so and waits: a command that the shell is still starting would miss the signal.
  const postRun = `trap '${note('started')}' TERM; sh -c '${note('stopped')}; exec sleep 100'`;
  host.configure({ certs: { [A]: { ...LOCAL, postRun } } });
  const daemon = await host.startDaemon();
  await eventually(() => host.lines('app')[0] === 'stopped');
  expect((await daemon.stop()).status).toBe(0);
  expect(host.lines('app')).toEqual(['stopped', 'started']);
});

test('regenerate beside the daemon reloads a slow service once', async () => {
  const host = createHost({});
  const note = (word) => `echo ${word} >> ${host.path('reloads')}`;
  const slowly = `if [ -e ${host.path('slow')} ]; then sleep 3; fi`;
  const reloadCommand = ['sh', '-c', `${note('begin')}; ${slowly}; ${note('end')}`];
  host.configure({ certs: { [A]: { ...LOCAL, reloadServices: ['web'], reloadCommand } } });
  await startSettled(host, A);
  rmSync(host.path('reloads'));
  writeFileSync(host.path('slow'), '');
  expect((await host.run('regenerate', A)).status).toBe(0);
  await provokeJob(host, A);
  expect(host.lines('reloads')).toEqual(['begin', 'end']);
});

test('a hook that has failed seven times runs at once when it is mended', async () => {
  const host = createHost({});
  const hook = (end) => ({
    certs: { [A]: { ...LOCAL, postRun: `echo ${end} >> ${host.path('runs')}; ${end}` } },
  });
  host.configure(hook('false'));
  for (let run = 0; run < 7; run++) await host.run('issue');
  expect(host.lines('runs')).toHaveLength(7);
  const daemon = await host.startDaemon();
  await daemon.logs(/postRun/);
  expect(Date.parse((await host.status(A)).retryAt)).toBeGreaterThan(Date.now() + 600_000);
  host.configure(hook('true'));
  await reload(daemon);
  await eventually(async () => !(await host.status(A)).hooksPending);
  expect(host.lines('runs').slice(7)).toEqual(['true']);
});

test('the status server touches no file for certificates that wait for a slow CA', async () => {
  const port = await freePort();
  const names = Array.from({ length: 20 }, (_, index) => `c${index}.example.test`);
  const certs = Object.fromEntries(names.map((name) => [name, {}]));
  const host = createHost({ listenStatus: `127.0.0.1:${port}`, defaults: ca.byDns, certs });
  ca.relay.intercept(({ kind }) => kind === 'directory' && new Promise(() => {}));
  const daemon = await host.startDaemon([], tracingFiles(host));
  const fileCalls = () => count(daemon, 'file call ');
  await eventually(() => ca.relay.count('directory') > 0);

  // The jobs may still be reading, but a server that reads would do so in every round.
  await eventually(async () => {
    const before = fileCalls();
    const get = (path) => request(`http://127.0.0.1:${port}${path}`);
    for (const path of ['/healthz', '/status.json', '/metrics', '/']) await get(path);
    const { body } = await get('/readyz');
    await sleep(100);
    expect(String(body).match(/: placeholder/g)).toHaveLength(20);
    expect(fileCalls()).toBe(before);
  });
  expect(fileCalls()).toBeGreaterThan(20);
});

test('a job that fails for a group that does not exist runs ever more rarely', async () => {
  // In turn: one whose files changed during job after job would itself be run ever more rarely.
  const others = [A, 'c.example.test', 'd.example.test'];
  const certs = {
    ...Object.fromEntries(others.map((name) => [name, {}])),
    [B]: { group: 'nosuch' },
  };
  const host = createHost({ defaults: LOCAL, certs });
  const daemon = await host.startDaemon([], tracingFiles(host));
  await daemon.logs(/no group "nosuch"/);
  await eventually(async () => (await host.run('status', ...others)).status === 0);
  // The sweep only asks for times and sizes.
  const reads = () => daemon.output.stderr.match(/file call (open|read).*b\.example/g).length;

  let minutesWithJobs = 0;
  for (let minute = 1; minute <= 10; minute++) {
    const before = reads();
    host.shiftClock(minute * 61_000);
    await provokeJob(host, others[minute % others.length]);
    if (reads() > before) minutesWithJobs++;
  }
  expect(minutesWithJobs).toBeGreaterThan(0);
  expect(minutesWithJobs).toBeLessThan(7);
});

test('a config that is found empty, as in the middle of a save, is refused', async () => {
  const host = createHost({ certs: { [A]: LOCAL } });
  const daemon = await startSettled(host, A);
  writeFileSync(host.configFile, '');
  daemon.kill('SIGHUP');
  await daemon.logs(/keeping the old config: .* is empty|reloaded with/);
  expect(daemon.output.stderr).not.toContain('reloaded with');
  await provokeJob(host, A);

  host.configure({ certs: {} });
  daemon.kill('SIGHUP');
  await daemon.logs(/reloaded with 0 certificates/);
});

test("issue says that it waits while the daemon's hook has the certificate", async () => {
  const host = createHost({});
  const postRun = `until test -e ${host.path('go')}; do sleep 0.1; done; echo x >> ${host.path('ran')}`;
  host.configure({ certs: { [A]: { ...LOCAL, postRun } } });
  const daemon = await host.startDaemon();
  onTestFinished(() => writeFileSync(host.path('go'), ''));
  await daemon.logs(/running postRun/);
  const issue = host.spawn(['issue']);
  await issue.logs(/a.example.test: waiting for another certkeep/);
  writeFileSync(host.path('go'), '');
  expect([(await issue.done).status, host.lines('ran').length]).toEqual([0, 1]);
});

test('a regenerate that is interrupted before its turn says to run it again', async () => {
  const host = createHost({});
  const postRun = `until test -e ${host.path('go')}; do sleep 0.1; done`;
  host.configure({ certs: { [A]: { ...LOCAL, postRun } } });
  const daemon = await host.startDaemon();
  onTestFinished(() => writeFileSync(host.path('go'), ''));
  await daemon.logs(/running postRun/);
  const regenerate = host.spawn(['regenerate', A]);
  await regenerate.logs(/waiting for another certkeep/);
  regenerate.kill('SIGINT');
  expect((await regenerate.done).stderr).toContain(`run \`certkeep regenerate ${A}\``);
});
