import fc from 'fast-check';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { parseCronWindow } from '../../src/config/cron-window.js';

beforeAll(() => vi.stubEnv('TZ', 'Europe/Berlin'));
afterAll(() => vi.unstubAllEnvs());

test.each([
  ['* 2-4 * * *', '2027-01-04T04:59:30+01:00', '2027-01-04T04:59:30+01:00'],
  ['* 2-4 * * *', '2027-01-04T05:00:00+01:00', '2027-01-05T02:00:00+01:00'],
  ['* 22-3 * * *', '2027-01-04T01:00:00+01:00', '2027-01-04T01:00:00+01:00'],
  ['*/20 3 * * SAT,sunday', '2027-01-09T03:01:00+01:00', '2027-01-09T03:20:00+01:00'],
  ['0 0 * * 7', '2027-01-04T00:00:00+01:00', '2027-01-10T00:00:00+01:00'],
  ['0 0 * * sat-mon', '2027-01-03T01:00:00+01:00', '2027-01-04T00:00:00+01:00'],
  ['0 0 15 * wed', '2027-01-04T00:00:00+01:00', '2027-01-06T00:00:00+01:00'],
  ['0 0 29 feb *', '2027-01-04T00:00:00+01:00', '2028-02-29T00:00:00+01:00'],
  ['0 30 1 * * *', '2027-01-04T00:00:00+01:00', '2027-01-04T01:30:00+01:00'],
  ['30 2 * * *', '2027-03-28T00:00:00+01:00', '2027-03-29T02:30:00+02:00'],
  ['30 2 * * *', '2027-10-31T02:31:00+02:00', '2027-10-31T02:30:00+01:00'],
])('"%s" from %s opens at %s', (expression, from, opening) => {
  expect(parseCronWindow(expression).nextOpening(Date.parse(from))).toBe(Date.parse(opening));
});

test.each([
  '',
  '* * * *',
  '60 * * * *',
  '*/0 * * * *',
  '* * 0 * *',
  '* * * * funday',
  '1,,2 * * * *',
])('"%s" is refused', (expression) => expect(() => parseCronWindow(expression)).toThrow());

test('the next opening is inside the window, and no earlier minute is', () => {
  const upTo = (max) => fc.integer({ min: 0, max });
  fc.assert(
    fc.property(upTo(59), upTo(23), upTo(23), upTo(7), upTo(500_000), (m, from, to, day, start) => {
      const window = parseCronWindow(`${m}/7 ${from}-${to} * * ${day}`);
      let at = Date.UTC(2027, 0) + start * 60_000;
      const opening = window.nextOpening(at);
      while (!window.contains(at)) at += 60_000;
      expect(opening).toBe(at);
    }),
    { seed: 1 },
  );
});
