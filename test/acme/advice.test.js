import { expect, test } from 'vitest';
import { problem } from '../../pebble/relay.js';
import { failureOf, useLab } from './support.js';

const lab = useLab();
const names = (count) =>
  Array.from({ length: count }, (_, i) => `${'n'.repeat(60)}.${i}.example.test`);

function refused(kind, reply, request) {
  lab.relay.intercept((sent) => sent.kind === kind && reply);
  return failureOf(lab.host().order(request));
}

test('a paused account gets the whole link, and is told to open it', async () => {
  const link = `https://portal.ca.test/sfe/v1/unpause?jwt=${'x'.repeat(1500)}`;
  const detail = `These are paused: ${names(10).join(', ')}. Please visit: ${link}`;
  const error = await refused('newOrder', problem(429, 'rateLimited', detail));
  expect(error).toMatchObject({ code: 'rate-limited', step: 'newOrder', detail });
  expect(error.message).toContain(` ${link} `);
  expect(error.hint).toMatch(/waiting does not help.*open the CA's link/);
});

test.each([
  [
    'finalize',
    'unauthorized',
    'OCSP must-staple extension is no longer available',
    'ocspMustStaple',
  ],
  [
    'newOrder',
    'rejectedIdentifier',
    'Profile "x" does not permit ip type identifiers',
    'shortlived',
  ],
  ['newOrder', 'invalidProfile', 'not for you', '`profile`'],
  ['finalize', 'badPublicKey', 'too weak', '`keyType`'],
  ['newOrder', 'malformed', 'out of the question', "CA's reason"],
])('%s refused as %s (%s) has a hint that names %s', async (kind, type, detail, named) => {
  const { hint } = await refused(kind, problem(400, type, detail));
  expect(hint).toContain(named);
  expect(hint).not.toContain('doctor');
});

test.each([
  ['too many failed authorizations (5) for "a.example.test"', 'certkeep doctor'],
  ['too many certificates (5) already issued for this exact set of identifiers', '`stateDir`'],
  ['too many new orders (300) from this account', '`fallback`'],
])('the limit "%s" has a hint that names %s', async (detail, named) => {
  const error = await refused('newOrder', problem(429, 'rateLimited', detail));
  expect(error).toMatchObject({ code: 'rate-limited', hint: expect.stringContaining(named) });
});

test('every name that the CA rejects is listed', async () => {
  const reply = problem(400, 'rejectedIdentifier', 'Cannot issue for 30 names');
  const subproblem = (value) => ({ identifier: { type: 'dns', value }, detail: 'Not by policy' });
  reply.body.subproblems = names(30).map(subproblem);
  const { message } = await refused('newOrder', reply);
  for (const name of names(30)) expect(message).toContain(name);
});

/** The CA's verdict on these names gets that problem type. */
function failing(types) {
  lab.relay.intercept(async ({ kind }, forward) => {
    if (kind !== 'authorization') return undefined;
    const reply = await forward();
    const body = JSON.parse(reply.body);
    const type = `urn:ietf:params:acme:error:${types[body.identifier.value]}`;
    for (const { error } of body.challenges) if (error) error.type = type;
    return { ...reply, body };
  });
  const present = (list) => lab.solver.present(list.filter(({ domain }) => !(domain in types)));
  const domains = ['alive.example.test', ...Object.keys(types)];
  return failureOf(lab.host().order({ domains, solver: { ...lab.solver, present } }));
}

test('each name that fails validation is listed, with the hint for its problem', async () => {
  const error = await failing({ 'gone.example.test': 'dns', 'barred.example.test': 'caa' });
  expect(error.code).toBe('validation-failed');
  expect(error.failedNames).toEqual(['barred.example.test', 'gone.example.test']);
  expect(error.message).toMatch(/barred\.example\.test: .*\(caa\); gone\.example\.test: .*\(dns\)/);
  expect(error.hint).toMatch(/barred\.example\.test: .*CAA.*gone\.example\.test: .*AAAA record/);
  expect(error.hint).toMatch(/take it out of the config, or set `allowSubsetOfNames`/);
  expect(error.hint).not.toMatch('port 80');
});

test('a name whose verdict comes after the order has failed is listed too', async () => {
  let undecided = 2;
  lab.relay.intercept(async ({ kind }, forward) => {
    if (kind !== 'authorization') return undefined;
    const reply = await forward();
    const body = JSON.parse(reply.body);
    const isLate = body.identifier.value === 'slow.example.test' && body.status === 'invalid';
    if (!isLate || undecided-- <= 0) return undefined;
    return { ...reply, body: { ...body, status: 'pending', challenges: [] } };
  });
  const error = await failing({ 'quick.example.test': 'caa', 'slow.example.test': 'caa' });
  expect(error).toMatchObject({ code: 'caa-forbids', failedNames: { length: 2 } });
});
