import { beforeAll, expect, test } from 'vitest';
import { chooseMoment } from '../../src/plan/due.js';
import { plan } from '../../src/plan/plan.js';
import { afterFailure, issuedAfter } from '../../src/plan/transitions.js';
import { CertkeepError } from '../../src/system/errors.js';
import { certOf, DAY, factsOf, HOUR, MINUTE, seeded, START } from './fixtures.js';

const END = START + 730 * DAY;
const random = seeded(2030);
const pick = (values) => values[Math.floor(random() * values.length)];

/** Mostly hours; a few last longer than a short certificate's whole renewal margin. */
const OUTAGES = Array.from({ length: 24 }, (_, month) => {
  const start = START + (month * 30 + 5 + random() * 15) * DAY;
  return { start, end: start + (month % 8 === 7 ? 4 * DAY : pick([1, 5, 20]) * HOUR) };
});
const outageAt = (time) => OUTAGES.find(({ start, end }) => start <= time && time < end);

const WINDOWS = {
  none: () => undefined,
  usual: ({ notBefore, notAfter }) => {
    const at = (share) => notBefore + (notAfter - notBefore) * share;
    return notAfter - notBefore < 10 * DAY ? [at(0.48), at(0.52)] : [at(0.65), at(0.68)];
  },
  alwaysPast: ({ notBefore }) => [notBefore - 2 * HOUR, notBefore - HOUR],
  afterExpiry: ({ notAfter }) => [notAfter + DAY, notAfter + 2 * DAY],
};

function askForWindow(life, now) {
  const { facts, record } = life.state;
  const [start, end] = (!outageAt(now) && WINDOWS[life.window](facts)) || [];
  const known = { facts, issued: record.issued };
  if (start) record.issued.window = chooseMoment({ start, end }, known, now, random());
  record.issued.windowCheckAt = now + (outageAt(now) ? HOUR : DAY);
}

function order(life, need, now) {
  const { cert, state } = life;
  const outage = outageAt(now);
  const invalid = !outage && life.brokenFrom <= now && now < life.brokenFrom + 2 * DAY;
  if (invalid) life.invalid.push(now);
  if (outage || invalid) {
    const holdUntil = outage && random() < 0.2 ? outage.end : undefined;
    const failure = { error: new CertkeepError('x', 'x'), attemptDigest: 'same', holdUntil };
    state.record = afterFailure(cert, state, { ...failure, now, random: random() });
    return;
  }
  if (state.facts?.notAfter < now) life.gaps.push({ from: state.facts.notAfter, to: now });
  const facts = factsOf(now - HOUR, life.lifetime);
  state.record = { issued: issuedAfter(cert, state, need, { facts, hasCrl: false, now }) };
  state.facts = facts;
  life.issued.push(now);
}

/** One certificate's two years, as a daemon lives them: it sleeps until the plan's next moment. */
function live() {
  const lifetime = pick([160 * HOUR, 45 * DAY, 64 * DAY, 90 * DAY, 90 * DAY]);
  const life = {
    lifetime,
    cert: certOf({
      validMinDays: pick([undefined, undefined, 5, 30, 89]),
      renewWindow: pick([undefined, undefined, undefined, '* 2-4 * * 0']),
    }),
    window: pick(['none', 'none', 'usual', 'usual', 'usual', 'alwaysPast', 'afterExpiry']),
    brokenFrom: lifetime > 10 * DAY ? START + random() * 700 * DAY : Infinity,
    state: { record: {}, host: {}, attemptDigest: 'same' },
    ...{ issued: [], invalid: [], gaps: [], heldOrders: 0 },
  };
  for (let now = START; now < END;) {
    const next = plan(life.cert, life.state, now);
    if (next.order && life.state.record.hold?.until > now) life.heldOrders++;
    if (next.checkWindow) askForWindow(life, now);
    else if (next.order) order(life, next.need, now);
    else if (random() < 0.1) {
      // A restart at any moment, with only what was on disk.
      life.state.record = JSON.parse(JSON.stringify(life.state.record));
      now += random() * (next.nextRunAt - now) + MINUTE;
    } else now = Math.max(next.nextRunAt, now + 1000);
  }
  return life;
}

const mostWithin = (times, span) =>
  Math.max(
    0,
    ...times.map((from, i) => times.slice(i, i + 20).filter((t) => t < from + span).length),
  );

let lives;
beforeAll(() => {
  lives = Array.from({ length: 1000 }, live);
}, 300_000);

test('a certificate expires only when an outage covers its last sixth, and returns soon', () => {
  const gaps = lives.flatMap(({ gaps, lifetime }) => gaps.map((gap) => ({ ...gap, lifetime })));
  expect(gaps.length).toBeGreaterThan(0);
  const unforced = gaps.filter(({ from, to, lifetime }) => {
    const outage = outageAt(from - lifetime / 6 + 2 * MINUTE);
    return !outage || outage.end < from - 25 * MINUTE || to > outage.end + 8 * HOUR;
  });
  expect(unforced).toEqual([]);
  expect(lives.filter(({ state }) => state.facts.notAfter < END)).toEqual([]);
});

test('no setting and no answer of the CA causes a renewal loop', () => {
  const looping = lives.filter(({ issued, lifetime }) => {
    const pause = Math.min((lifetime - HOUR) / 3, 3 * DAY);
    return issued.length > (END - START) / pause + 3;
  });
  expect(looping).toEqual([]);
  const sane = lives.filter(({ window }) => window !== 'alwaysPast');
  expect(
    sane.filter((l) => l.issued.length > ((END - START) * 3) / (l.lifetime - HOUR) + 2),
  ).toEqual([]);
});

test('at most five duplicates a week, and five failed validations an hour', () => {
  expect(Math.max(...lives.map(({ issued }) => mostWithin(issued, 7 * DAY)))).toBeLessThanOrEqual(
    5,
  );
  const failed = Math.max(...lives.map(({ invalid }) => mostWithin(invalid, HOUR)));
  expect(failed).toBeGreaterThan(1);
  expect(failed).toBeLessThanOrEqual(5);
});

test("no order is placed before the CA's Retry-After", () => {
  expect(lives.filter(({ heldOrders }) => heldOrders > 0)).toEqual([]);
});
