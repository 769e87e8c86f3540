import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseAnnouncement } from '../../src/cluster/responder.js';
import {
  isSuperseded,
  NOTHING_SHARED,
  sameJson,
  toLocal,
  toShared,
} from '../../src/cluster/shared-cert.js';

const seeded = { seed: 20_260_101, numRuns: 300 };
const cert = { domains: ['example.test'], ca: { server: 'selfsigned' } };
const viewOf = (settings) => ({ cert, settings, superseded: false });
const failureOf = (count) => ({ count, retryAt: 5, digest: 'of this host', error: { at: 1 } });

test('hosts that disagree order at most once for each change of a config', () => {
  const settings = fc.constantFrom('a', 'b', 'c');
  const step = fc.tuple(fc.nat(2), fc.option(settings, { freq: 2 }));
  const property = fc.property(fc.array(step, { size: 'medium' }), (steps) => {
    const hosts = [{ settings: 'a' }, { settings: 'b' }, { settings: 'c' }];
    let shared = NOTHING_SHARED;
    let [orders, changes] = [0, hosts.length];
    const quietRounds = Array.from({ length: 60 }, (_, index) => [index % 3, null]);
    for (const [index, change] of [...steps, ...quietRounds]) {
      const host = hosts[index];
      if (change && change !== host.settings) [host.settings, changes] = [change, changes + 1];
      const agrees = shared.settings[0] === host.settings;
      if (!agrees && !isSuperseded(shared, host.settings, host.settled)) {
        const staged = { pair: {}, issued: { fingerprint: String(++orders) } };
        shared = toShared(shared, { record: { staged } }, viewOf(host.settings));
      }
      host.settled = host.settings;
    }
    expect(orders).toBeLessThanOrEqual(changes);
  });
  fc.assert(property, seeded);
});

test('hosts that disagree keep a back-off each, and reading one changes nothing', () => {
  let shared = toShared(NOTHING_SHARED, { record: { failure: failureOf(1) } }, viewOf('a'));
  shared = toShared(shared, { record: { failure: failureOf(2) } }, viewOf('b'));
  for (const [settings, count] of [
    ['a', 1],
    ['b', 2],
    ['c', undefined],
  ]) {
    const record = toLocal(shared, { record: {} }, viewOf(settings));
    expect(record.failure?.count).toBe(count);
    expect(sameJson(toShared(shared, { record }, viewOf(settings)), shared)).toBe(true);
  }
});

test('a token from another host is taken only if it is safe as a file name', () => {
  const withToken = (token) => ({
    nonce: 'n',
    hostId: 'h',
    expiresAt: 1,
    challenges: [{ type: 'http-01', domain: 'example.test', token, keyAuthorization: 'a.b' }],
  });
  const token = fc.string({ unit: fc.constantFrom('a', '-', '.', '/', '\n', '\0'), maxLength: 4 });
  const property = fc.property(token, (text) => {
    const isSafe = text !== '' && [...text].every((character) => 'a-'.includes(character));
    expect(parseAnnouncement(withToken(text)) !== undefined).toBe(isSafe);
  });
  fc.assert(property, seeded);
});
