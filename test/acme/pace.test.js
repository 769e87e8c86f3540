import { setMaxListeners } from 'node:events';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { startRelay } from '../../pebble/servers.js';
import { Connection } from '../../src/acme/connection.js';
import { openIssuers } from '../../src/acme/issuers.js';
import { Pace } from '../../src/acme/pace.js';
import { atMost } from '../../src/system/descriptors.js';
import { eventually } from '../support/cli.js';
import { failureOf, testContext, useLab } from './support.js';

const lab = useLab();
setMaxListeners(0);
afterEach(() => void vi.useRealTimers());

/** A CA that this process has not talked to yet, so its buckets are full. */
async function newCa(options) {
  const relay = await startRelay(lab.pebble, options);
  const settings = { server: relay.directoryUrl, serverCaFile: relay.caFile };
  const connection = new Connection(settings);
  onTestFinished(() => (connection.close(), relay.stop()));
  return { relay, settings, connection };
}

/** By how many the requests ever ran ahead of a rate. A slow machine can only lower this. */
function largestBurst(requests, since, perSecond) {
  return Math.max(
    ...requests.map(({ at }, index) => index + 1 - ((at + 1 - since) * perSecond) / 1000),
  );
}

const times = (count, work) => Array.from({ length: count }, (_, index) => work(index));

test.each([
  ['directory', 40, 40],
  ['newNonce', 20, 7],
  ['newAccount', 5, 15],
  ['newOrder', 300, 200],
  ['revokeCert', 10, 100],
  ['renewalInfo', 1000, 100],
  ['other', 250, 125],
])('%s gets %i a second after a burst of %i, whatever the wall clock does', (name, rate, burst) => {
  vi.useFakeTimers({ toFake: ['performance', 'Date'] });
  const pace = new Pace();
  const granted = () => times(2000, () => pace.tryTake(name)).filter((wait) => wait === 0).length;
  expect(granted()).toBe(burst);
  vi.setSystemTime(Date.now() + 86_400_000);
  expect(granted()).toBe(0);
  const inOneSecond = times(100, () => (vi.advanceTimersByTime(10), granted()));
  expect(inOneSecond.reduce((sum, count) => sum + count)).toBe(rate);
  vi.advanceTimersByTime(3_600_000);
  expect(granted()).toBe(burst);
});

test('five certificates of ten names fetch nonces within the rate, and use each once', async () => {
  const { relay, settings } = await newCa({ latencyMs: 40 });
  const host = lab.host(settings);
  await host.order();
  relay.reset();
  const since = Date.now();
  await Promise.all(
    times(5, (cert) => host.order({ domains: times(10, (n) => `n${n}.c${cert}.example.test`) })),
  );
  const fetched = relay.requests.filter(({ kind }) => kind === 'newNonce');
  expect(largestBurst(fetched, since, 20)).toBeLessThanOrEqual(10);
  expect(fetched.length).toBeLessThanOrEqual(40);
  const used = relay.requests.flatMap((request) => request.protected?.nonce ?? []);
  expect(new Set(used).size).toBe(used.length);
});

test('nonces that are all wanted at once come at the rate', async () => {
  const { relay, connection } = await newCa();
  const since = Date.now();
  const nonces = await Promise.all(times(40, () => connection.takeNonce(testContext())));
  expect(new Set(nonces).size).toBe(40);
  const fetched = relay.requests.filter(({ kind }) => kind === 'newNonce');
  expect(largestBurst(fetched, since, 20)).toBeLessThanOrEqual(10);
});

test('new accounts are paced across connections to one CA', async () => {
  const { relay, settings } = await newCa();
  relay.intercept(({ kind }) => (kind === 'newAccount' ? { status: 200, body: {} } : undefined));
  const since = Date.now();
  const register = async () => {
    const connection = new Connection(settings);
    onTestFinished(() => connection.close());
    const { newAccount } = await connection.directory(testContext());
    await connection.send('POST', newAccount, testContext(), '{}');
  };
  await Promise.all(times(25, register));
  const requests = relay.requests.filter(({ kind }) => kind === 'newAccount');
  expect(requests).toHaveLength(25);
  expect(largestBurst(requests, since, 5)).toBeLessThanOrEqual(15);
});

test('a stuck CA gets a bounded number of sockets, and holds up neither another nor a stop', async () => {
  const { relay, connection } = await newCa();
  await connection.directory(testContext());
  relay.requests.length = 0;
  let release;
  const released = new Promise((resolve) => (release = () => resolve({ status: 200 })));
  relay.intercept(() => released);
  const url = new URL('/my-order/1', relay.directoryUrl).href;
  const ask = (context) => connection.persist(() => connection.send('GET', url, context), context);
  const all = Promise.all(times(100, () => ask(testContext())));
  await eventually(() => relay.requests.length >= atMost(48));

  const stop = new AbortController();
  const stopped = failureOf(ask(testContext({ signal: stop.signal })));
  await lab.host().order();
  stop.abort();
  expect((await stopped).name).toBe('AbortError');
  expect(relay.requests).toHaveLength(atMost(48));

  release();
  expect(await all).toHaveLength(100);
  expect(relay.connections).toBe(atMost(48));
});

test('terms that are accepted or withdrawn later count from then on', async () => {
  const { store, stateDir, ca, context } = lab.host();
  const options = { store, stateDir, acceptTerms: false };
  const issuers = openIssuers(options);
  onTestFinished(() => issuers.close());
  const register = () => issuers.replaceAccount(ca, context);
  expect((await failureOf(register())).code).toBe('terms-not-accepted');
  options.acceptTerms = true;
  await register();
  options.acceptTerms = false;
  expect((await failureOf(register())).code).toBe('terms-not-accepted');
});
