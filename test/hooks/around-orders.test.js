import { once } from 'node:events';
import { chownSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createSite, holdFirst, useServers } from '../e2e/site.js';
import { createHost, NAME } from '../reconcile/support.js';
import { eventually } from '../support/cli.js';

const DAEMON = { mode: 'daemon' };

/** Scripts that log themselves beside the reloads, and then do `pre` and `post`. */
const scripts = (host, { pre = '', post = '' } = {}) => ({
  preOrder: `echo pre >> ${host.path('calls')}; ${pre}`,
  postOrder: `echo post >> ${host.path('calls')}; ${post}`,
});
const records = (host) => {
  const folder = host.path('state/.certkeep/post-orders');
  return readdirSync(folder).map((name) => `${folder}/${name}`);
};

test('overlapping orders share one run, before any reload, and none runs with nothing to order', async () => {
  const host = createHost();
  const settings = { ...scripts(host, { pre: host.gate('pre') }), reloadServices: ['web'] };
  const { runAll } = await host.open({ 'a.test': settings, 'b.test': settings, [NAME]: {} });
  const ended = [];
  const running = runAll({ onResult: ({ name }) => ended.push(name) });
  // A claim is the last thing that a job writes before it joins.
  const claims = host.path('state/.certkeep/claims');
  await eventually(
    () => host.hasBegun('pre') && ended.length > 0 && readdirSync(claims).length === 3,
  );
  expect(ended).toEqual([NAME]);
  expect(records(host)).toHaveLength(1);
  host.release('pre');
  expect((await running).map(({ action }) => action)).toEqual(['issued', 'issued', 'issued']);
  await runAll();
  expect(host.lines('calls')).toEqual(['pre', 'post', 'web']);
  expect(records(host)).toEqual([]);
});

test('another process neither undoes a run that is open nor starts its own', async () => {
  const host = createHost();
  const settings = scripts(host, { pre: host.gate('pre') });
  const first = await host.open({ 'a.test': settings, 'b.test': settings });
  const second = await host.open();
  const [a, b] = first.config.certs;
  const running = [first.engine.run([a], DAEMON)];
  await eventually(() => host.hasBegun('pre'));
  running.push(second.engine.run([b], DAEMON));
  await eventually(() => existsSync(host.record('claims', 'b.test')));
  host.release('pre');
  await Promise.all(running);
  expect(host.lines('calls')).toEqual(['pre', 'post', 'pre', 'post']);
});

test('a preOrder that fails is undone, orders nothing, and backs off until it is changed', async () => {
  const host = createHost();
  const { run } = await host.open({ [NAME]: scripts(host, { pre: 'echo locked >&2; false' }) });
  const { error, status } = await run(DAEMON);
  expect([error.code, status.state]).toEqual(['pre-order-failed', 'placeholder']);
  expect(error.message).toContain('locked');
  expect((await run(DAEMON)).action).toBe('waiting');
  expect(host.lines('calls')).toEqual(['pre', 'post']);
  expect((await (await host.open({ [NAME]: scripts(host) })).run(DAEMON)).action).toBe('issued');
});

test('a stop during preOrder still runs postOrder', async () => {
  const host = createHost();
  const { run, stop } = await host.open({ [NAME]: scripts(host, { pre: host.gate('pre') }) });
  const running = run();
  await eventually(() => host.hasBegun('pre'));
  stop();
  expect((await running).error.code).toBe('interrupted');
  expect(host.lines('calls')).toEqual(['pre', 'post']);
});

describe('a postOrder that fails', () => {
  async function failing() {
    const host = createHost();
    writeFileSync(host.path('broken'), '');
    const post = `test ! -e ${host.path('broken')}`;
    const opened = await host.open({ [NAME]: scripts(host, { post }) });
    return { host, ...opened, result: await opened.run(DAEMON) };
  }

  test('costs no certificate, and is tried again with back-off and no order', async () => {
    const { host, run, status, result } = await failing();
    expect(result).toMatchObject({ action: 'issued', error: { code: 'post-order-failed' } });
    expect(await status()).toMatchObject({ state: 'valid', needsAttention: true });
    expect(result.nextRunAt).toBe(host.now + 5000);
    rmSync(host.path('broken'));
    expect((await run(DAEMON)).error.code).toBe('post-order-failed');
    host.now = result.nextRunAt;
    expect((await run(DAEMON)).error).toBeUndefined();
    expect(host.lines('calls')).toEqual(['pre', 'post', 'post']);
    expect(await status()).toMatchObject({ needsAttention: false });
  });

  test('gives way at once to a new script, whose own error is reported', async () => {
    const { host } = await failing();
    const runWith = async (post) =>
      (await host.open({ [NAME]: scripts(host, { post }) })).run(DAEMON);
    expect((await runWith('echo again; false')).error.message).toContain('again');
    expect((await runWith('true')).error).toBeUndefined();
    expect(host.lines('calls')).toEqual(['pre', 'post', 'post', 'post']);
    expect(records(host)).toEqual([]);
  });

  test('is taken from the config if its record is damaged', async () => {
    const { host, run } = await failing();
    rmSync(host.path('broken'));
    writeFileSync(records(host)[0], '{');
    expect((await run(DAEMON)).error).toBeUndefined();
    expect(host.lines('calls')).toEqual(['pre', 'post', 'post']);
  });

  test("is not run by root from another user's record", async ({ skip }) => {
    if (process.getuid() !== 0) skip('needs root');
    const { host } = await failing();
    chownSync(records(host)[0], 65534, 65534);
    await (await host.open({ 'other.test': {} })).run();
    expect(host.lines('calls')).toEqual(['pre', 'post']);
  });
});

describe('at a CA', () => {
  const servers = useServers();

  async function siteWith(settings, options) {
    const site = await createSite(servers, {}, options);
    const host = { path: (name) => `${site.directory}/${name}` };
    site.configure({ [NAME]: { ...scripts(host), ...settings } });
    const calls = () => readFileSync(host.path('calls'), 'utf8').trim().split('\n');
    return { site, calls };
  }

  async function killedWhileOrdering(site, args = []) {
    const held = holdFirst(servers.relay, 'newOrder');
    const child = site.spawn(['issue', ...args]);
    await held;
    child.kill('SIGKILL');
    await child.done;
  }

  test('postOrder runs after a failed validation', async () => {
    const { site, calls } = await siteWith({}, { serve: false });
    expect((await site.run(['issue'])).stdout).toContain('validation-failed');
    expect(calls()).toEqual(['pre', 'post']);
  });

  test('the run after a kill makes up for postOrder, though the certificate has left the config', async () => {
    const { site, calls } = await siteWith();
    await killedWhileOrdering(site);
    expect(calls()).toEqual(['pre']);
    site.configure({});
    await site.issue();
    await site.issue();
    expect(calls()).toEqual(['pre', 'post']);
  });

  test('a daemon makes up for the postOrder of an issue that is killed beside it', async () => {
    const { site, calls } = await siteWith();
    const daemon = site.spawn(['daemon']);
    onTestFinished(() => (daemon.kill(), daemon.done));
    await eventually(() => site.isIssued(NAME));
    await killedWhileOrdering(site, ['--force']);
    await eventually(() => expect(calls()).toEqual(['pre', 'post', 'pre', 'post']));
  });

  test("doctor's probe runs neither script and only warns of the port; its trial runs both", async () => {
    const { pebble, relay, bind } = servers;
    const holder = createServer((socket) => socket.destroy()).listen(pebble.httpPort, '127.0.0.1');
    await once(holder, 'listening');
    onTestFinished(() => void holder.close());
    const { site, calls } = await siteWith({ dnsResolver: bind.address }, { serve: false });
    const doctor = ['doctor', '--http-port', String(pebble.httpPort)];
    const { status, stdout } = await site.run(doctor);
    expect([status, stdout]).toEqual([0, expect.stringContaining('does not run preOrder')]);
    expect(calls).toThrow('ENOENT');
    await site.run([...doctor, '--trial-server', relay.directoryUrl]);
    expect(calls()).toEqual(['pre', 'post']);
  });
});
