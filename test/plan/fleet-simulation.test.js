// Certificates that share two CAs, each with Let's Encrypt's limits, for 200 days. The first CA is
// down for ten of them, and names leave DNS.
import { beforeAll, expect, test } from 'vitest';
import { afterAcceptance, afterAdmission, afterNoCertificate } from '../../src/plan/holds.js';
import { afterRefusal, holdsOn } from '../../src/plan/holds.js';
import { plan, situationOf } from '../../src/plan/plan.js';
import { orderOf } from '../../src/plan/target.js';
import { afterFailure, backOffAfter, issuedAfter } from '../../src/plan/transitions.js';
import { certOf, DAY, factsOf, HOUR, MINUTE, seeded, START } from './fixtures.js';

const END = START + 200 * DAY;
const OUTAGE = { start: START + 61 * DAY, end: START + 71 * DAY };
const [HOME, SECOND] = ['https://127.0.0.1/dir', 'https://127.0.0.2/dir'];
const REMEDIES = { fallback: [{ ca: { server: SECOND } }], allowSubsetOfNames: true };

const LIMITS = {
  account: ['new-orders-per-account', 300, 3 * HOUR],
  domain: ['new-certificates-per-registered-domain', 50, 7 * DAY],
  names: ['new-certificates-per-exact-set-of-identifiers', 5, 7 * DAY],
  failures: ['authorization-failures-per-identifier-per-account', 5, HOUR],
};

function createCa(server, world) {
  const buckets = new Map();
  const issuedFor = new Set();

  function bucket(kind, subject) {
    const [fragment, size, period] = LIMITS[kind];
    const key = `${kind} ${subject}`;
    const detail = `too many (${size}) for "${subject}": see #${fragment}`;
    if (!buckets.has(key))
      buckets.set(key, { kind, detail, period, refill: period / size, fullAt: 0 });
    return buckets.get(key);
  }
  const nextToken = ({ fullAt, period, refill }) => fullAt - period + refill;
  const take = (one, now) => (one.fullAt = Math.max(one.fullAt, now) + one.refill);

  return (domains, isDead, now) => {
    if (server === HOME && OUTAGE.start <= now && now < OUTAGE.end) {
      return { cause: 'outage', code: 'ca-unavailable' };
    }
    const names = domains.toSorted().join();
    const registered = domains[0].split('.').slice(-2).join('.');
    const ofOrders = issuedFor.has(names) ? [] : [bucket('account', '')];
    const ofCertificates = [bucket('names', names)];
    if (!issuedFor.has(names)) ofCertificates.push(bucket('domain', registered));
    const all = [...ofOrders, ...ofCertificates, ...domains.map((one) => bucket('failures', one))];
    const spent = all.find((one) => nextToken(one) > now);
    if (spent) {
      world.refusals.push({ kind: spent.kind, again: spent.refusedLast === true });
      spent.refusedLast = true;
      const holdUntil = nextToken(spent);
      return { cause: 'limit', code: 'rate-limited', detail: spent.detail, holdUntil };
    }
    for (const one of all) one.refusedLast = false;
    for (const one of ofOrders) take(one, now);
    const dead = domains.filter(isDead);
    for (const name of dead) take(bucket('failures', name), now);
    // As when the order is given up at the first name that fails.
    if (dead[0]) return { cause: 'validation', code: 'validation-failed', failedNames: [dead[0]] };
    for (const one of ofCertificates) take(one, now);
    issuedFor.add(names);
    return undefined;
  };
}

/** 120 under one registered domain, and 280 with a domain each. Every fifth loses two names. */
function createLife(index, remedies, random) {
  const zone = index < 120 ? `n${index}.big.test` : `d${index}.test`;
  const domains = [zone, `a.${zone}`, `b.${zone}`];
  const lifetime = index < 120 ? 90 * DAY : [160 * HOUR, 45 * DAY, 90 * DAY][index % 3];
  const from = START + (30 + random() * 100) * DAY;
  const deaths =
    index % 5 === 0
      ? [
          { from, to: from + 60 * DAY },
          { from, to: Infinity },
        ]
      : [];
  const isDead = (name, now) => {
    const death = deaths[domains.indexOf(name) - 1];
    return death !== undefined && death.from <= now && now < death.to;
  };
  const cert = certOf({ domains, ca: { server: HOME }, ...remedies });
  const state = { record: {}, host: {}, attemptDigest: 'same' };
  return { cert, lifetime, isDead, state, dueAt: START, issued: [], expiredFor: 0 };
}

function install(life, { need, target }, now) {
  const { cert, state } = life;
  life.expiredFor += Math.max(0, now - (state.facts?.notAfter ?? now));
  const facts = factsOf(now - HOUR, life.lifetime, { domains: target.domains });
  const issued = issuedAfter(cert, state, need, { facts, target, hasCrl: false, now });
  const left = (state.facts?.notAfter ?? now) - now;
  const lacksLive = issued.missingNames?.some((name) => !life.isDead(name, now)) ?? false;
  life.issued.push({ at: now, server: issued.server, reason: need.reason, left, lacksLive });
  state.record = { ...backOffAfter(state.record, issued), issued };
  state.record.issued.windowCheckAt = undefined;
  state.facts = facts;
}

function order(world, life, next, now) {
  const { cert, state } = life;
  const { target, followsUp } = next;
  const { server } = target.ca;
  const placed = orderOf(target, situationOf(cert, state, now));
  const passed = holdsOn(world.cas[server], placed, now);
  const known = afterAdmission(world.cas[server], passed);
  const failed = world.ask[server](target.domains, (name) => life.isDead(name, now), now);
  if (!failed) {
    const { holds, down, backAt } = afterAcceptance(known, passed);
    world.cas[server] = { holds, backAt: down ? now : backAt };
    return install(life, next, now);
  }
  const { cause, code, detail, holdUntil } = failed;
  const error = { code, message: code, at: now };
  const refused = { error, detail, retryAt: holdUntil };
  const returned = afterNoCertificate(known, passed);
  world.cas[server] = cause === 'limit' ? afterRefusal(returned, placed, refused) : returned;
  world.cas[server].down ||= cause === 'outage';
  const attempt = { error, target, followsUp, attemptDigest: 'same', now, random: world.random() };
  state.record = afterFailure(cert, state, { ...failed, ...attempt });
}

function simulate(remedies) {
  const random = seeded(11);
  const world = { random, refusals: [], cas: { [HOME]: { holds: [] }, [SECOND]: { holds: [] } } };
  world.ask = { [HOME]: createCa(HOME, world), [SECOND]: createCa(SECOND, world) };
  const lives = Array.from({ length: 400 }, (_, index) => createLife(index, remedies, random));
  for (const { state } of lives) state.cas = world.cas;
  for (let now = START; now < END;) {
    let soonest = END;
    for (const life of lives) {
      for (let next; life.dueAt <= now;) {
        next = plan(life.cert, life.state, now);
        if (next.order) order(world, life, next, now);
        else life.dueAt = next.retryAt ? Math.min(next.nextRunAt, now + 3 * HOUR) : next.nextRunAt;
      }
      soonest = Math.min(soonest, life.dueAt);
    }
    now = Math.max(soonest, now + MINUTE);
  }
  for (const life of lives) life.expiredFor += Math.max(0, END - life.state.facts.notAfter);
  const issued = lives.flatMap(({ issued, lifetime }) =>
    issued.map((one) => ({ ...one, lifetime })),
  );
  return { lives, issued, refusals: world.refusals };
}

let helped, plain;
beforeAll(() => {
  [helped, plain] = [simulate(REMEDIES), simulate({})];
}, 300_000);

const expired = ({ lives }) => lives.filter(({ expiredFor }) => expiredFor > 0);

test('with a fallback and subsets, no live name is ever on an expired certificate', () => {
  expect(expired(plain).length).toBeGreaterThan(100);
  expect(expired(helped).map(({ cert }) => cert.domains[0])).toEqual([]);
  expect(helped.issued.filter(({ lacksLive }) => lacksLive)).toEqual([]);
});

test('the limits of the account and the domain are met, and none twice in a row', () => {
  for (const { refusals } of [helped, plain]) {
    expect(new Set(refusals.map(({ kind }) => kind))).toEqual(new Set(['account', 'domain']));
    expect(refusals.filter(({ again }) => again)).toEqual([]);
  }
});

test('the second CA issues only in the last sixth, and every certificate goes home', () => {
  const away = helped.issued.filter(({ server }) => server === SECOND);
  expect(away.filter(({ at }) => at > OUTAGE.start).length).toBeGreaterThan(100);
  expect(away.filter(({ left, lifetime }) => left > lifetime / 6 + MINUTE)).toEqual([]);
  expect(helped.issued.filter(({ reason }) => reason.includes('changed'))).toEqual([]);
  expect(helped.lives.filter(({ issued }) => issued.at(-1).server !== HOME)).toEqual([]);
});
