import { describe, expect, test } from 'vitest';
import { chooseMoment, validMinDaysWarning } from '../../src/plan/due.js';
import { plan } from '../../src/plan/plan.js';
import { adopted, afterFailure } from '../../src/plan/transitions.js';
import { CertkeepError } from '../../src/system/errors.js';
import { certOf, DAY, factsOf, HOUR, MINUTE, START } from './fixtures.js';

function stateOf(days, issued = {}) {
  const facts = factsOf(START, days * DAY);
  const known = adopted(certOf(), { facts, hasCrl: false, now: START });
  const record = { issued: { ...known, ...issued } };
  return { facts, record, host: {}, attemptDigest: 'same' };
}

const renewalDay = (options, state) => (plan(certOf(options), state, START).renewAt - START) / DAY;

test('what was put off under a clock that ran a year ahead is done now', () => {
  const planFor = (time) => {
    const state = stateOf(90, { windowCheckAt: time, crlCheckAt: time });
    const { checkWindow, checkCrl, deploy } = plan(
      certOf(),
      { ...state, host: { pending: { retryAt: time } } },
      START,
    );
    return [checkWindow, checkCrl, deploy];
  };
  expect(planFor(START + DAY)).toEqual([false, false, false]);
  expect(planFor(START + 365 * DAY)).toEqual([true, true, true]);
});

test('a certificate that arrived under a clock that ran ahead is not kept any longer for that', () => {
  const ahead = { at: START + 85 * DAY };
  expect(renewalDay({}, stateOf(90, ahead))).toBe(60);
  const revoked = stateOf(90, { ...ahead, earlyStreak: 2, revokedAt: START });
  expect(renewalDay({}, revoked)).toBe(0.5);
});

describe('when a certificate is due', () => {
  test.each([
    [90, undefined, 60],
    [10, undefined, 5],
    [90, 45, 45],
    [90, 10, 60],
    [90, 89, 30],
    [6, 30, 3],
  ])('%i days with validMinDays %s: on day %i', (days, validMinDays, day) => {
    expect(renewalDay({ validMinDays }, stateOf(days))).toBe(day);
  });

  test('a validMinDays that cannot be kept draws a warning', () => {
    const cert = certOf({ validMinDays: 30 });
    expect(validMinDaysWarning(cert, factsOf(START, 6 * DAY))).toContain('lasts 6 days');
    expect(validMinDaysWarning(cert, factsOf(START, 90 * DAY))).toBeUndefined();
  });

  test("the moment in the CA's window stays until the window moves", () => {
    const { facts, record } = stateOf(90);
    const offered = { start: START + 50 * DAY, end: START + 54 * DAY };
    const window = chooseMoment(offered, { facts, issued: record.issued }, START, 0.25);
    const known = { facts, issued: { ...record.issued, window } };
    expect(chooseMoment(offered, known, START, 0.9).renewAt).toBe(START + 51 * DAY);
    expect(renewalDay({}, stateOf(90, { window }))).toBe(51);
  });

  test('renewWindow holds a routine renewal, and never an urgent one', () => {
    const cert = certOf({ renewWindow: '* * 1 7 *' });
    expect(plan(cert, stateOf(90), START + 61 * DAY)).toMatchObject({ order: false });
    expect(plan(cert, stateOf(90), START + 75 * DAY)).toMatchObject({ order: true });
    expect(plan(cert, stateOf(90, { revokedAt: START }), START)).toMatchObject({
      state: 'revoked',
      order: true,
      need: { newKey: true },
    });
  });

  test('renewWindow does not outlast a window that the CA has brought forward', () => {
    const dayOf = (start, end) => {
      const offered = { start: START + start * DAY, end: START + end * DAY };
      const { facts, record } = stateOf(90);
      const window = chooseMoment(offered, { facts, issued: record.issued }, START, 0);
      return renewalDay({ renewWindow: '* * 1 7 *' }, stateOf(90, { window }));
    };
    expect([dayOf(10, 13), dayOf(59, 61)]).toEqual([10, 75]);
  });

  test('the wall clock decides, however far it jumps', () => {
    const due = START + 60 * DAY;
    const state = stateOf(90, { windowCheckAt: due + HOUR });
    expect(plan(certOf(), state, due - HOUR).nextRunAt).toBe(due);
    expect(plan(certOf(), stateOf(90), START + 400 * DAY)).toMatchObject({
      state: 'expired',
      order: true,
      placeholder: false,
    });
    expect(plan(certOf(), stateOf(90), START - DAY).order).toBe(false);
  });
});

test.each([
  [{ domains: ['a.test', 'b.test'] }, 'the names changed'],
  [{ keyType: 'rsa2048' }, 'the key type changed'],
  [{ ca: { server: 'https://127.0.0.2/dir' } }, 'the server changed'],
  [{ profile: 'shortlived' }, 'the profile changed'],
])('%j calls for an order', (options, reason) => {
  expect(plan(certOf(options), stateOf(90), START)).toMatchObject({
    order: true,
    need: { reason },
  });
});

describe('after failed orders', () => {
  const NOW = START + 60 * DAY;
  function failedTimes(count, { now = NOW, holdUntil } = {}) {
    const state = stateOf(90);
    const failure = { error: new CertkeepError('x', 'x'), attemptDigest: 'same', random: 0 };
    while (count-- > 0)
      state.record = afterFailure(certOf(), state, { ...failure, now, holdUntil });
    return state;
  }

  test('the pauses are 1, 10 and 100 minutes, then six hours, and shorter near expiry', () => {
    const pause = (count, now = NOW) =>
      plan(certOf(), failedTimes(count, { now }), now).retryAt - now;
    expect([1, 2, 3, 4, 9].map((count) => pause(count) / MINUTE)).toEqual([1, 10, 100, 360, 360]);
    expect(pause(9, START + 90 * DAY - 8 * HOUR)).toBe(HOUR);
  });

  test('issue tries three times, and then only when forced or something changed', () => {
    const orders = (state, force) => plan(certOf(), state, NOW, { mode: 'issue', force }).order;
    expect([orders(failedTimes(2)), orders(failedTimes(3))]).toEqual([true, false]);
    expect(orders(failedTimes(3), true)).toBe(true);
    expect(orders({ ...failedTimes(3), attemptDigest: 'other' })).toBe(true);
  });

  test('a Retry-After noted under a clock that ran weeks ahead does not bind for weeks', () => {
    const ahead = NOW + 25 * DAY;
    const state = failedTimes(1, { now: ahead, holdUntil: ahead + HOUR });
    expect(plan(certOf(), state, NOW).order).toBe(true);
    expect(plan(certOf(), state, ahead - MINUTE).order).toBe(false);
  });

  test("the CA's Retry-After binds even --force, until the names change", () => {
    const state = failedTimes(1, { holdUntil: NOW + 3 * DAY });
    const forced = { mode: 'issue', force: true };
    expect(plan(certOf(), state, NOW, forced)).toMatchObject({
      order: false,
      retryAt: NOW + 3 * DAY,
    });
    expect(plan(certOf({ domains: ['b.test'] }), state, NOW, forced).order).toBe(true);
  });
});
