import { expect, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { DAY, HOUR, MINUTE } from '../../src/system/time.js';
import { eventually } from '../support/cli.js';
import {
  inner,
  newHost,
  untilDaemonsJoin,
  untilIdentical,
  useCerts,
  useLab,
  www,
} from './hosts.js';

const lab = useLab();
const certs = useCerts(lab);

test.each([
  ['5 minutes', 5 * MINUTE],
  ['2 hours', 2 * HOUR],
  ['120 days', 120 * DAY],
])('hosts that are %s ahead and behind say so, and hinder nobody', async (words, skew) => {
  const hosts = [0, skew, -skew].map((skewMs) => newHost(lab, certs, { skewMs }));
  const [right, ahead, behind] = hosts;
  const daemons = [ahead, behind].map((host) => host.start());
  await untilIdentical([ahead, behind], [www, inner]);
  await untilDaemonsJoin(lab, 2);
  await daemons[0].logs(`clock is ${words} ahead of the shared store's`);
  await daemons[1].logs(`clock is ${words} behind the shared store's`);
  const age = Date.now() - Date.parse(ahead.leaf(inner).validFrom);
  expect(Math.abs(age - HOUR)).toBeLessThan(4 * MINUTE);

  // Both daemons must put up this order's challenge.
  const more = { ...certs, 'more.example.test': certs[www] };
  right.configure(more);
  await right.issue();
  expect([right.pair(www), right.pair(inner)]).toEqual([ahead.pair(www), ahead.pair(inner)]);
  expect(new Set(hosts.map((host) => host.root())).size).toBe(1);
  const errors = await Promise.all(hosts.map(async (host) => (await host.status())[0].lastError));
  expect(errors.map((error) => error?.code)).toEqual([undefined, 'clock-wrong', 'clock-wrong']);
  const listed = (await right.json('store', 'hosts')).hosts.map((host) => host.clockOffsetSeconds);
  expect(listed.sort((a, b) => a - b)).toEqual([-skew / 1000, 0, skew / 1000]);
  expect([lab.relay.count('newAccount'), lab.relay.count('newOrder')]).toEqual([1, 2]);
  expect([ahead.hooks().length, behind.hooks().length]).toEqual([2, 2]);
});

test("a running daemon's clock jumps by months, and it renews nothing", async () => {
  const host = newHost(lab, { [inner]: certs[inner] }, { skewMs: 0 });
  const daemon = host.start();
  await untilIdentical([host], [inner]);
  host.shiftClock(120 * DAY);
  await daemon.logs('120 days ahead');
  expect((await host.issue()).stderr).toContain('120 days ahead');
  expect(host.hooks()).toEqual([inner]);

  host.shiftClock(0);
  await host.issue();
  await eventually(async () => expect((await host.status())[0].lastError).toBeNull());
});

test('the failed orders of a host whose clock is wrong do not back the others off', async () => {
  const one = { [www]: certs[www] };
  const [wrong, right] = [120 * DAY, 0].map((skewMs) => newHost(lab, one, { skewMs }));
  const mend = lab.relay.intercept(
    ({ kind }) => kind === 'newOrder' && problem(403, 'unauthorized', 'no'),
  );
  for (let run = 0; run < 4; run++) await wrong.run('issue');
  expect(lab.relay.count('newOrder')).toBe(3);
  mend();
  await right.issue();
  await wrong.issue();
  expect(wrong.pair(www)).toBe(right.pair(www));
});

test("doctor compares this host's clock with the store's", async () => {
  const local = { [inner]: certs[inner] };
  const [wrong, right] = [2 * HOUR, 0].map((skewMs) => newHost(lab, local, { skewMs }));
  await right.issue();
  const [bad, good] = await Promise.all([wrong.run('doctor'), right.run('doctor')]);
  expect([bad.status, good.status]).toEqual([1, 0]);
  expect(bad.stdout).toContain("2 hours ahead of the shared store's");
});

test('a daemon that starts months ahead in an outage goes to work when the store is back', async () => {
  const host = newHost(lab, { [inner]: certs[inner] }, { skewMs: 120 * DAY });
  await lab.postgres.halt();
  try {
    const daemon = host.start();
    await daemon.logs('cannot reach the shared store');
    await daemon.logs('started with');
  } finally {
    await lab.postgres.start();
  }
  await eventually(() => expect(host.hooks()).toEqual([inner]));
  expect(Date.parse(host.leaf(inner).validFrom)).toBeLessThan(Date.now());
});
