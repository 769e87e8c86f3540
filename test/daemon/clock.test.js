import { existsSync, rmSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { openFileStore } from '../../src/state/files.js';
import { eventually } from '../support/cli.js';
import { createHost, DAY, useCa } from './support.js';

const NAME = 'example.test';
const ca = useCa({ validitySeconds: 6 * 86_400 });
beforeEach(() => void (ca.relay.renewalInfo = undefined));

/** Has the daemon run the job a few times, so that a loop would show as orders. */
async function provokeJobs(host) {
  for (let round = 0; round < 2; round++) {
    rmSync(host.live(NAME, 'chain.pem'));
    await eventually(() => existsSync(host.live(NAME, 'chain.pem')));
  }
}

test('validMinDays beyond the lifetime gives a warning and no loop', async () => {
  const host = createHost({ certs: { [NAME]: { ...ca.byHttp, validMinDays: 30 } } });
  const daemon = await host.startDaemon();
  await host.issued(NAME);
  await daemon.logs(/warn .*validMinDays/);
  await provokeJobs(host);
  expect((await host.run('issue')).status).toBe(0);
  expect(ca.relay.count('newOrder')).toBe(1);
});

test('a renewal months away overflows no timer, and follows the wall clock', async () => {
  const host = createHost({ certs: { [NAME]: { server: 'selfsigned' } } });
  const daemon = await host.startDaemon();
  expect((await host.run('wait', NAME)).status).toBe(0);
  const { serial, renewAt } = await host.status(NAME);
  const away = Date.parse(renewAt) - Date.now();
  expect(away).toBeGreaterThan(2 ** 31);
  await provokeJobs(host);
  expect((await host.status(NAME)).serial).toBe(serial);

  host.shiftClock(away + DAY);
  await eventually(async () => (await host.status(NAME)).serial !== serial);
  host.shiftClock(away);
  await daemon.logs(/the clock was set back/);
  await provokeJobs(host);
  expect(daemon.output.stderr).not.toContain('TimeoutOverflowWarning');
});

test('the daemon keeps time while its placeholders are still being written', async ({ signal }) => {
  const host = createHost({ certs: { [NAME]: { server: 'selfsigned' } } });
  const lock = await openFileStore(host.path('state')).lock('certs', NAME, signal);
  const daemon = host.spawn(['daemon']);
  let offset = 0;
  await eventually(() => {
    host.shiftClock((offset -= 2000));
    return daemon.output.stderr.includes('the clock was set back');
  });
  expect(daemon.output.stderr).not.toContain('started with');
  await lock.release();
  await daemon.logs(/started with/);
});

test("the moment in the CA's window outlives a restart, and the order says what it replaces", async () => {
  const window = { start: Date.now() + 1.5 * DAY, end: Date.now() + 2 * DAY };
  // Only the first certificate has this window, or the next would be due as soon as it came.
  let firstId;
  ca.relay.renewalInfo = (id) => id !== (firstId ??= id) || window;
  const host = createHost({ certs: { [NAME]: ca.byHttp } });
  const daemon = await host.startDaemon();
  const first = await host.issued(NAME);
  const renewAt = await eventually(async () => {
    const time = Date.parse((await host.status(NAME)).renewAt);
    return time >= window.start && time <= window.end && time;
  });
  await daemon.stop();

  host.shiftClock(DAY);
  await host.startDaemon();
  await eventually(() => ca.relay.count('renewalInfo') === 2);
  await provokeJobs(host);
  expect(Date.parse((await host.status(NAME)).renewAt)).toBe(renewAt);
  expect(ca.relay.count('renewalInfo')).toBe(2);

  host.shiftClock(2.01 * DAY);
  await host.issued(NAME, first);
  expect(ca.relay.replaces).toEqual([firstId]);
});

test('an order whose "replaces" is refused is placed again without it', async () => {
  ca.relay.renewalInfo = true;
  const host = createHost({ certs: { [NAME]: ca.byHttp } });
  await host.run('issue');
  ca.relay.intercept(
    ({ payload }) => payload?.replaces && problem(409, 'alreadyReplaced', 'taken'),
  );
  host.shiftClock(4.5 * DAY);
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  const orders = ca.relay.requests.filter(({ kind }) => kind === 'newOrder');
  expect(orders.map(({ payload }) => 'replaces' in payload)).toEqual([false, true, false]);
});

test('renewWindow holds a routine renewal, but not an urgent one', async () => {
  const farMonth = ((new Date().getMonth() + 6) % 12) + 1;
  const host = createHost({
    certs: { [NAME]: { ...ca.byHttp, renewWindow: `* * * ${farMonth} *` } },
  });
  await host.run('issue');
  const first = host.leaf(NAME);
  host.shiftClock(3.2 * DAY);
  await host.startDaemon();
  await provokeJobs(host);
  expect(ca.relay.count('newOrder')).toBe(1);
  host.shiftClock(5.5 * DAY);
  await host.issued(NAME, first);
});
