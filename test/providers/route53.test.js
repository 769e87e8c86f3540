import { writeFileSync } from 'node:fs';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { failureOf, newRecord, open, signal, useLab, writeTemporary } from './fixtures.js';
import { keyIdOf } from './stand-ins/aws-signature.js';
import { failure, ROLE, startRoute53, xml } from './stand-ins/route53.js';

const lab = useLab();
const NO_KEYS = { AWS_ACCESS_KEY_ID: undefined, AWS_SECRET_ACCESS_KEY: undefined };

beforeEach(() => {
  vi.stubEnv('AWS_EC2_METADATA_DISABLED', 'true');
  vi.stubEnv('AWS_CONFIG_FILE', writeTemporary('config', ''));
  vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', writeTemporary('credentials', ''));
});

async function setUp(variables, options) {
  const api = await lab.standIn(startRoute53, options);
  const provider = await open('route53', { ...api.credentials, ...variables });
  const sets = (id) => api.zones.find((zone) => zone.id === id).sets;
  return { api, provider, sets, record: newRecord() };
}
const batches = (api) => api.requests.filter((r) => r.method === 'POST' && r.path !== '/');
const polls = (api) => api.requests.filter(({ path }) => path.includes('/change/'));
const signers = (api) => [...new Set(api.requests.map(keyIdOf))];

describe('zones', () => {
  test.each([
    [{}, 'ZPUBLIC'],
    [{ AWS_PRIVATE_ZONE: 'true' }, 'ZPRIVATE'],
    [{ AWS_HOSTED_ZONE_ID: '/hostedzone/ZPRIVATE' }, 'ZPRIVATE'],
  ])('of a public and a private zone with one name, %j takes %s', async (variables, id) => {
    const { api, provider, record } = await setUp(variables);
    await provider.add([record], signal);
    expect(api.zones.filter(({ sets }) => sets.size > 0).map((zone) => zone.id)).toEqual([id]);
  });

  test('finds the public zone behind a full page of private ones', async () => {
    const { api, provider, record } = await setUp();
    api.zones.unshift(...[...Array(120).keys()].map((n) => ({ ...api.zones[0], id: `Z${n}` })));
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  });

  test('asks for an id when two public zones have the name', async () => {
    const { api, provider, record } = await setUp();
    api.zones.push({ id: 'ZTWIN', name: 'example.test.', sets: new Map() });
    const { text } = await failureOf(provider.add([record], signal));
    expect(text).toMatch(/ZPUBLIC, ZTWIN\n.*AWS_HOSTED_ZONE_ID/);
    expect(batches(api)).toEqual([]);
  });

  test('does not take the next zone in the list for a missing one', async () => {
    const { provider } = await setUp();
    const error = await failureOf(provider.add([newRecord({ zone: 'absent.test' })], signal));
    expect(error.code).toBe('provider-zone');
  });
});

describe('changes', () => {
  test.each(['Throttling', 'PriorRequestNotComplete'])('retries %s, an HTTP 400', async (code) => {
    const { api, provider, record } = await setUp();
    api.intercept(() => api.requests.length % 2 === 1 && failure(400, code, 'Rate exceeded'));
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  });

  test('sends one batch for each zone, and waits for each once', async () => {
    const { api, provider, sets } = await setUp({}, { pendingPolls: 1 });
    const zones = [...Array(12).fill('example.test'), 'other.test', 'other.test'];
    const records = zones.map((zone) => newRecord({ zone }));
    await provider.add(records, signal);
    expect([sets('ZPUBLIC').size, sets('ZOTHER').size]).toEqual([12, 2]);
    expect([batches(api).length, polls(api).length]).toEqual([2, 4]);
    await provider.remove(records, signal);
    expect([batches(api).length, polls(api).length]).toEqual([4, 4]);
  });

  test('splits a thousand names into batches that Route 53 accepts', async () => {
    const { provider, sets } = await setUp({ AWS_PRIVATE_ZONE: '1' });
    const domains = [...Array(1000).keys()].map((n) => `n${n}.example.test`);
    const records = [...domains, ...domains].map((domain) => newRecord({ domain }));
    await provider.add(records, signal);
    expect(sets('ZPRIVATE').size).toBe(1000);
  });

  test('keeps a value that another host writes between its read and its write', async () => {
    const { api, provider, sets, record } = await setUp();
    const name = `${record.name}.`;
    const theirs = (...values) => void sets('ZPUBLIC').set(name, { name, ttl: 77, values });
    theirs('"first"');
    api.intercept(({ method }) => {
      if (method === 'POST' && batches(api).length === 2) theirs('"first"', '"second"');
    });
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual(['first', 'second', record.value].sort());
    await provider.remove([record], signal);
    expect(sets('ZPUBLIC').get(name)).toEqual({ name, ttl: 77, values: ['"first"', '"second"'] });
  });

  test('understands a conflict that comes without the usual error envelope', async () => {
    const { api, provider, record } = await setUp();
    const conflict = xml(400, { InvalidChangeBatch: { Messages: { Message: 'already exists' } } });
    api.intercept(({ method }) => method === 'POST' && batches(api).length === 1 && conflict);
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  });

  test('quotes the reason of such a refusal when it lasts', async () => {
    const { api, provider, record } = await setUp();
    const Message = ['conflicts with a CNAME', 'is &quot;odd&quot;'];
    const refusal = xml(400, { InvalidChangeBatch: { Messages: { Message } } });
    api.intercept(({ method }) => method === 'POST' && refusal);
    const { text } = await failureOf(provider.add([record], signal));
    expect(text).toContain('rejected the change: conflicts with a CNAME; is "odd"');
  });

  test('works under a policy that allows only UPSERT and DELETE, and keeps other values', async () => {
    const { api, provider, record } = await setUp({}, { actions: ['UPSERT', 'DELETE'] });
    const other = newRecord(record);
    await provider.add([record], signal);
    await provider.add([other], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value, other.value].sort());
    await provider.remove([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([other.value]);
    expect(batches(api).filter(({ body }) => body.includes('CREATE'))).toHaveLength(1);
  });

  test('waits for INSYNC even if the reply to the change is lost', async () => {
    const { api, provider, record } = await setUp({}, { pendingPolls: 1 });
    api.intercept(
      ({ method }, answer) => method === 'POST' && batches(api).length === 1 && answer() && 'drop',
    );
    await provider.add([record], signal);
    expect(polls(api)).toHaveLength(2);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  });

  test('gives up on a change that stays pending, unless told not to wait', async () => {
    const impatient = await setUp({ AWS_PROPAGATION_TIMEOUT: '0.2' }, { pendingPolls: Infinity });
    const { text } = await failureOf(impatient.provider.add([newRecord()], signal));
    expect(text).toMatch(/pending.*\n.*AWS_PROPAGATION_TIMEOUT/);
    const { api, provider } = await setUp({ AWS_WAIT_FOR_RECORD_SETS_CHANGED: 'false' });
    await provider.add([newRecord()], signal);
    expect(polls(api)).toEqual([]);
  });
});

describe('credentials', () => {
  const PROFILE = '[dns]\naws_access_key_id = AKIASECOND\naws_secret_access_key = dummy-second\n';

  function stubStrayIdentity() {
    for (const name of ['ACCESS_KEY_ID', 'SECRET_ACCESS_KEY', 'SESSION_TOKEN', 'PROFILE']) {
      vi.stubEnv(`AWS_${name}`, 'stray');
    }
  }

  test("keys from a file beat the process's keys, token and profile, and stay out of it", async () => {
    stubStrayIdentity();
    const before = { ...process.env };
    const { api, provider, record } = await setUp();
    await provider.add([record], signal);
    expect(signers(api)).toEqual(['AKIAFIRST']);
    expect({ ...process.env }).toEqual(before);
  });

  test("a profile from a file beats the process's keys", async () => {
    stubStrayIdentity();
    const { api, provider, record } = await setUp({
      ...NO_KEYS,
      AWS_PROFILE: 'dns',
      AWS_SHARED_CREDENTIALS_FILE: writeTemporary('credentials', PROFILE),
    });
    await provider.add([record], signal);
    expect(signers(api)).toEqual(['AKIASECOND']);
  });

  test("uses the SDK's chain when the certificate names no identity", async () => {
    vi.stubEnv('AWS_PROFILE', 'dns');
    vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', writeTemporary('credentials', PROFILE));
    const { api, provider, record } = await setUp(NO_KEYS);
    await provider.add([record], signal);
    expect(signers(api)).toEqual(['AKIASECOND']);
  });

  test.each([
    ['the certificate', (AWS_SHARED_CREDENTIALS_FILE) => ({ AWS_SHARED_CREDENTIALS_FILE })],
    ['the process', (file) => void vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', file)],
  ])('takes the new key from a rotated credentials file that %s names', async (_, use) => {
    const keys = (id, secret) =>
      `[default]\naws_access_key_id = ${id}\naws_secret_access_key = ${secret}\n`;
    const file = writeTemporary('credentials', keys('AKIAREVOKED', 'old'));
    const { api, provider, record } = await setUp({ ...NO_KEYS, ...use(file) });
    await failureOf(provider.add([record], signal));
    writeFileSync(file, keys('AKIAFIRST', 'dummy-secret'));
    await provider.add([record], signal);
    writeFileSync(file, keys('AKIASECOND', 'dummy-second'));
    await provider.remove([record], signal);
    expect(signers(api)).toEqual(['AKIAREVOKED', 'AKIAFIRST', 'AKIASECOND']);
  });

  test.each([
    [undefined, 'us-gov-west-1'],
    ['cn-northwest-1', 'cn-northwest-1'],
  ])("with AWS_REGION=%s and a profile's region, signs for %s", async (AWS_REGION, region) => {
    const { api, provider, record } = await setUp({
      ...NO_KEYS,
      AWS_REGION,
      AWS_PROFILE: 'dns',
      AWS_SHARED_CREDENTIALS_FILE: writeTemporary('credentials', PROFILE),
      AWS_CONFIG_FILE: writeTemporary('config', '[profile dns]\nregion=us-gov-west-1\n'),
    });
    await provider.add([record], signal);
    expect(api.requests[0].headers.authorization).toContain(`/${region}/route53/`);
  });

  test('says what to set when the chain finds nothing', async () => {
    const { provider, record } = await setUp(NO_KEYS);
    const error = await failureOf(provider.add([record], signal));
    expect(error.code).toBe('credentials-missing');
    expect(error.text).toMatch(/AWS_SECRET_ACCESS_KEY in \S+dns.env/);
  });

  test('assumes a role once, with its external id', async () => {
    const role = { AWS_ASSUME_ROLE_ARN: ROLE, AWS_EXTERNAL_ID: 'dummy-proof' };
    const { api, provider, record } = await setUp(role);
    await provider.add([record], signal);
    expect(api.requests.map(keyIdOf)).toEqual(['AKIAFIRST', 'ASIAROLE', 'ASIAROLE', 'ASIAROLE']);
  });

  test('names the role when it may not be assumed', async () => {
    const { provider, record } = await setUp({ AWS_ASSUME_ROLE_ARN: ROLE });
    const error = await failureOf(provider.add([record], signal));
    expect(error.code).toBe('credentials-refused');
    expect(error.text).toMatch(/AWS_ASSUME_ROLE_ARN in .*AWS_EXTERNAL_ID/);
  });

  test('trades a web identity token for a role', async () => {
    stubStrayIdentity();
    const { api, provider, record } = await setUp({
      ...NO_KEYS,
      AWS_ROLE_ARN: ROLE,
      AWS_WEB_IDENTITY_TOKEN_FILE: writeTemporary('token', 'dummy-proof'),
    });
    await provider.add([record], signal);
    expect(signers(api)).toEqual([undefined, 'ASIAROLE']);
  });

  test('two certificates working at once each sign with their own key', async () => {
    const { api, provider, record } = await setUp();
    const keys = { AWS_ACCESS_KEY_ID: 'AKIASECOND', AWS_SECRET_ACCESS_KEY: 'dummy-second' };
    const second = await open('route53', { ...api.credentials, ...keys });
    const elsewhere = newRecord({ zone: 'other.test' });
    await Promise.all([provider.add([record], signal), second.add([elsewhere], signal)]);
    const seen = batches(api).map((batch) => `${keyIdOf(batch)} ${batch.path.split('/')[3]}`);
    expect(seen.sort()).toEqual(['AKIAFIRST ZPUBLIC', 'AKIASECOND ZOTHER']);
  });
});
