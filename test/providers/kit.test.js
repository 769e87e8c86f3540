import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { forbidden, refused, statusFailure } from '../../providers/api.js';
import { createGates } from '../../providers/kit/gate.js';
import { allPages } from '../../providers/kit/rest.js';
import { systemClock } from '../../src/system/context.js';

const { signal } = new AbortController();
const MINUTE = 60_000;
const newGate = (rates = []) => createGates()('credentials', rates);
const failing = (error) => vi.fn().mockRejectedValue(error);
const codeOf = (work) => work.catch(({ code }) => code);

function later(ms) {
  const now = performance.now.bind(performance);
  vi.spyOn(performance, 'now').mockImplementation(() => now() + ms);
}
afterEach(() => vi.restoreAllMocks());

test('sends no faster than the rate', async () => {
  const gate = newGate([{ requests: 2, seconds: 0.1 }]);
  const start = performance.now();
  const times = await Promise.all(
    Array.from({ length: 5 }, () => gate.send(async () => performance.now() - start, signal)),
  );
  expect(times.sort((a, b) => a - b)[2]).toBeGreaterThanOrEqual(100);
  expect(times[4]).toBeGreaterThanOrEqual(200);
});

test('a request that waits for the rate can be cancelled, and is not sent', async () => {
  const gate = newGate([{ requests: 1, seconds: 3600 }]);
  const request = vi.fn().mockResolvedValue('sent');
  await gate.send(request, signal);
  await expect(gate.send(request, AbortSignal.timeout(10))).rejects.toThrow('aborted');
  expect(request).toHaveBeenCalledOnce();
});

test.each([
  ['a refusal', () => refused('no', ''), 5 * MINUTE, 1],
  ['a Retry-After', () => statusFailure('Host', 429, '', '300'), 5 * MINUTE, 1],
  ['a Retry-After with a 503', () => statusFailure('Host', 503, '', '120'), 2 * MINUTE, 1],
  ['throttling that names no time', () => statusFailure('Host', 429, ''), MINUTE, 2],
])('after %s, nothing is sent until its time is up', async (_, makeError, holdMs, sent) => {
  const [gate, error] = [newGate(), makeError()];
  const request = failing(error);
  await codeOf(gate.send(request, signal, 2));
  expect(await codeOf(gate.send(request, signal))).toBe(error.code);
  expect(request).toHaveBeenCalledTimes(sent);
  later(holdMs);
  expect(await gate.send(async () => 'sent', signal)).toBe('sent');
});

test.each([-120, 120])("a wait is as long when a store's clock is %i minutes off", async (off) => {
  const storeClock = { now: () => Date.now() + off * MINUTE };
  systemClock.follow(storeClock, true);
  onTestFinished(() => systemClock.follow(storeClock, false));
  const gate = newGate();
  const send = () => codeOf(gate.send(async () => 'sent', signal));
  await codeOf(gate.send(failing(statusFailure('Host', 429, '', '60')), signal, 1));
  expect(await send()).toBe('provider-throttled');
  later(MINUTE);
  expect(await send()).toBe('sent');
  const held = await gate.send(failing(statusFailure('Host', 429, '')), signal, 1).catch((e) => e);
  expect(Math.round((held.retryAt - storeClock.now()) / MINUTE)).toBe(1);
});

test('every request waits out a short Retry-After, not only the one that got it', async () => {
  const gate = newGate();
  const error = statusFailure('Host', 429, '', '1');
  await codeOf(gate.send(failing(error), signal, 1));
  expect(await gate.send(async () => Date.now(), signal)).toBeGreaterThanOrEqual(error.retryAt - 2);
});

test('a request that was waiting for the rate is held too', async () => {
  const gate = newGate([{ requests: 1, seconds: 0.2 }]);
  const second = vi.fn();
  const first = () => sleep(1).then(failing(refused('no', '')));
  await Promise.all([first, second].map((request) => codeOf(gate.send(request, signal))));
  expect(second).not.toHaveBeenCalled();
});

test('a missing permission holds nothing, and a refusal holds no other credentials', async () => {
  const gates = createGates();
  await codeOf(gates('one', []).send(failing(refused('no', '')), signal));
  await codeOf(gates('two', []).send(failing(forbidden('not there', '')), signal));
  expect(await gates('two', []).send(async () => 'sent', signal)).toBe('sent');
});

test('a list that never ends is an error', async () => {
  expect(await codeOf(allPages(1, async (page) => ({ items: [page], next: page + 1 })))).toBe(
    'too-large',
  );
});
