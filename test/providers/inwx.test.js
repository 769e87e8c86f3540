import { expect, test, vi } from 'vitest';
import { inwxEndpoint } from '../../providers/inwx-session.js';
import { readVariables } from '../../providers/variables.js';
import { silentLogger } from '../../src/system/context.js';
import { credentialsFrom, failureOf, newRecord, open, signal, useLab } from './fixtures.js';
import { SHARED_SECRET, startInwx } from './stand-ins/inwx.js';

const lab = useLab();

async function setUp(variables, options) {
  const api = await lab.standIn(startInwx, options);
  const provider = await open('inwx', { ...api.credentials, ...variables });
  return { api, provider, record: newRecord() };
}

/** Holds the clock just short of a new TOTP period, and enters it when the provider says it waits. */
function nearPeriodEnd() {
  const now = vi.spyOn(Date, 'now').mockReturnValue(1_800_000_029_990);
  return {
    ...silentLogger,
    warn: () => setImmediate(() => now.mockReturnValue(1_800_000_030_100)),
  };
}

test('logs in once for many certificates, and logs out', async () => {
  nearPeriodEnd();
  const spaced = SHARED_SECRET.toLowerCase().replace(/.{4}/g, '$& ');
  const { api, provider } = await setUp({ INWX_SHARED_SECRET: spaced }, { twoFactor: true });
  const records = [newRecord(), newRecord(), newRecord({ zone: 'other.test' })];
  await Promise.all(records.map((record) => provider.add([record], signal)));
  await provider.remove(records, signal);
  await provider.close();
  expect(api.calls('account.login')).toHaveLength(1);
  expect(api.calls('nameserver.deleteRecord')).toHaveLength(3);
  expect(api.sessions.size).toBe(0);
});

test('waits for the next code when another run has spent this one', async () => {
  const log = nearPeriodEnd();
  const { api, provider, record } = await setUp({}, { twoFactor: true });
  await provider.add([newRecord()], signal);
  await (await open('inwx', api.credentials, { log })).add([record], signal);
  expect(api.calls('account.unlock')).toHaveLength(3);
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);
});

test.each([
  ['missing', undefined],
  ['wrong', 'B'.repeat(32)],
])('names the shared secret when it is %s', async (_, secret) => {
  nearPeriodEnd();
  const { provider, record } = await setUp({ INWX_SHARED_SECRET: secret }, { twoFactor: true });
  const { text } = await failureOf(provider.add([record], signal));
  expect(text).toMatch(/two-factor.*\n.*INWX_SHARED_SECRET in \S+dns.env/);
});

test('reaches the thirty-first domain, with "<" and quotes in the password', async () => {
  const { api, provider, record } = await setUp();
  await provider.add([record], signal);
  expect(JSON.parse(api.requests[0].body).params.pass).toBe('dummy<pass>&"wörd');
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);
});

test('logs in again when the session has expired', async () => {
  const { api, provider, record } = await setUp();
  await provider.add([record], signal);
  api.sessions.clear();
  await provider.remove([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([]);
});

test('tries a wrong password once, however many certificates use it', async () => {
  const { api, provider } = await setUp({ INWX_PASSWORD: 'wrong' });
  await Promise.all([1, 2, 3].map(() => failureOf(provider.add([newRecord()], signal))));
  expect(api.requests).toHaveLength(1);
});

test('names a zone that the account lacks', async () => {
  const { provider } = await setUp();
  const { text } = await failureOf(provider.add([newRecord({ zone: 'absent.test' })], signal));
  expect(text).toContain('INWX has no zone absent.test');
});

test.each([
  ['false', 'https://api.domrobot.com/jsonrpc/'],
  ['true', 'https://api.ote.domrobot.com/jsonrpc/'],
])('INWX_SANDBOX=%s chooses %s', async (INWX_SANDBOX, url) => {
  const given = await credentialsFrom({ INWX_USERNAME: 'u', INWX_PASSWORD: 'p', INWX_SANDBOX });
  expect(inwxEndpoint(readVariables('inwx', given)).href).toBe(url);
});

test('deletes a record whose id is a JSON number above 2^53', async () => {
  const { api, provider, record } = await setUp({}, { firstId: 2n ** 53n + 1n });
  api.intercept((_, answer) => {
    const reply = answer();
    return { ...reply, body: reply.body.replace(/"id":"(\d+)"/g, '"id":$1') };
  });
  await provider.add([record], signal);
  await provider.remove([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([]);
});
