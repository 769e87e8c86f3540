import { getEventListeners } from 'node:events';
import { expect, test, vi } from 'vitest';
import {
  failureOf,
  newRecord,
  open,
  openMany,
  signal,
  useLab,
  writeTemporary,
} from './fixtures.js';
import { failure, startCloudflare } from './stand-ins/cloudflare.js';

const lab = useLab();

async function setUp(variables, options) {
  const api = await lab.standIn(startCloudflare, options);
  const provider = await open('cloudflare', { ...api.credentials, ...variables });
  return { api, provider, record: newRecord() };
}
const zoneLookUps = (api) => api.requests.filter(({ path }) => path.endsWith('/zones'));

test.each(['dummy-token', 'dummy-one-zone-token'])(
  'finds a zone among more than twenty with one request, and remembers it (%s)',
  async (token) => {
    const { api, provider, record } = await setUp({ CF_DNS_API_TOKEN: token });
    await Promise.all([provider.add([record], signal), provider.add([newRecord()], signal)]);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
    await provider.remove([record], signal);
    expect(zoneLookUps(api)).toHaveLength(1);
  },
);

test.each([
  ['dummy-edit-token', 'provider-zone', 'Zone:Read'],
  ['dummy-read-token', 'credentials-refused', 'DNS:Edit'],
])('names the permission that %s lacks', async (token, code, permission) => {
  const { provider, record } = await setUp({ CF_DNS_API_TOKEN: token });
  const error = await failureOf(provider.add([record], signal));
  expect(error.code).toBe(code);
  expect(error.text).toMatch(new RegExp(`CF_DNS_API_TOKEN in \\S+dns.env .*${permission}`));
});

test('says which header Cloudflare found malformed', async () => {
  const { provider, record } = await setUp({ CF_DNS_API_TOKEN: '<dummy-token>' });
  const error = await failureOf(provider.add([record], signal));
  expect(error.code).toBe('credentials-refused');
  expect(error.text).toContain('Invalid format for Authorization header (6111)');
});

test('reads zones with the zone token and edits with the other', async () => {
  const tokens = { CF_DNS_API_TOKEN: 'dummy-edit-token', CF_ZONE_API_TOKEN: 'dummy-read-token' };
  const { provider, record } = await setUp(tokens);
  await provider.add([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);
});

test('takes an email and a key from a file, over a token in the process', async () => {
  vi.stubEnv('CLOUDFLARE_DNS_API_TOKEN', 'stray');
  const { api, provider, record } = await setUp({
    CF_DNS_API_TOKEN: undefined,
    CF_API_EMAIL: 'admin@example.test',
    CF_API_KEY_FILE: writeTemporary('key', 'dummy-global-key\n'),
  });
  await provider.add([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  expect(api.requests[0].headers).not.toHaveProperty('authorization');
});

test("sends none of the process's Cloudflare variables beside a token from a file", async () => {
  const names = 'API_TOKEN DNS_API_TOKEN ZONE_API_TOKEN API_KEY EMAIL API_USER_SERVICE_KEY';
  for (const name of names.split(' ')) vi.stubEnv(`CLOUDFLARE_${name}`, 'stray');
  vi.stubEnv('CLOUDFLARE_CUSTOM_HEADERS', 'authorization: Bearer stray\nx-auth-key: stray');
  const { api, provider, record } = await setUp();
  await provider.add([record], signal);
  expect(JSON.stringify(api.requests)).not.toContain('stray');
});

test('waits out a short 429, and hands back a long one with its time', async () => {
  const { api, provider, record } = await setUp();
  const throttled = (seconds) => failure(429, 971, 'Please wait', { 'retry-after': seconds });
  api.intercept(() => api.requests.length === 2 && throttled('1'));
  await provider.add([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);

  api.requests.length = 0;
  api.intercept(() => throttled('3600'));
  const error = await failureOf(provider.add([newRecord()], signal));
  expect(error.code).toBe('provider-throttled');
  expect(error.retryAt).toBeGreaterThan(Date.now() + 3_000_000);
  expect(api.requests).toHaveLength(1);
});

test.each([81057, 81058])(
  'takes %i for success, and deletes the quoted record by id',
  async (code) => {
    const { api, provider, record } = await setUp({}, { existsCode: code });
    await provider.add([record], signal);
    await provider.add([record], signal);
    const [{ id, content }] = api.records;
    expect(content).toBe(`"${record.value}"`);
    await provider.remove([record], signal);
    expect(api.requests.at(-1)).toMatchObject({
      method: 'DELETE',
      path: expect.stringMatching(id),
    });
    expect(api.records).toEqual([]);
  },
);

test('finds its record behind a full page of leftovers', async () => {
  const { api, provider, record } = await setUp();
  await provider.add([record], signal);
  const leftover = (n) => ({ ...api.records[0], id: `old${n}`, content: `"${n}"` });
  api.records.unshift(...[...Array(100).keys()].map(leftover));
  api.intercept(({ method }) => method === 'DELETE' && failure(404, 81044, 'Does not exist.'));
  await provider.remove([record], signal);
  expect(api.requests.at(-1).path).toContain(api.records.at(-1).id);
});

test('looks a zone up again after its id has changed', async () => {
  const { api, provider, record } = await setUp();
  await provider.add([newRecord()], signal);
  api.zones.find(({ name }) => name === 'example.test').id = 'renewed';
  await failureOf(provider.add([record], signal));
  await provider.add([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);
});

test("leaves no listener on the caller's signal", async () => {
  const { provider, record } = await setUp();
  await provider.add([record], signal);
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

test('takes an alias in credentialFiles over the usual name in environmentFile', async () => {
  const api = await lab.standIn(startCloudflare);
  const variables = { ...api.credentials, CLOUDFLARE_DNS_API_TOKEN: 'outdated' };
  const credentialFiles = { CF_DNS_API_TOKEN_FILE: writeTemporary('token', 'dummy-second-token') };
  await (await open('cloudflare', variables, { credentialFiles })).add([newRecord()], signal);
  expect(api.requests[0].headers.authorization).toBe('Bearer dummy-second-token');
});

test('after a long Retry-After, sends only what was under way, whichever certificate asks', async () => {
  const api = await lab.standIn(startCloudflare);
  const certificate = openMany('cloudflare');
  const [one, two] = [
    await certificate(api.credentials),
    await certificate({ ...api.credentials, CF_TTL: '300' }),
  ];
  api.intercept(
    ({ method }) => method === 'POST' && failure(429, 971, 'Please wait', { 'retry-after': '300' }),
  );
  const records = Array.from({ length: 50 }, () => newRecord());
  await failureOf(one.add(records, signal));
  await failureOf(one.remove(records, signal));
  const error = await failureOf(two.add([newRecord()], signal));
  expect(error.code).toBe('provider-throttled');
  expect(error.retryAt).toBeGreaterThan(Date.now() + 240_000);
  expect(api.requests.length - zoneLookUps(api).length).toBeLessThanOrEqual(4);
  expect(zoneLookUps(api)).toHaveLength(1);
});

test('a zone that the token may not edit does not hold up another', async () => {
  const { api, provider, record } = await setUp();
  const { id } = api.zones.find(({ name }) => name === 'other.test');
  api.intercept(({ path }) => path.includes(id) && failure(403, 10000, 'Authentication error'));
  await failureOf(provider.add([newRecord({ zone: 'other.test' })], signal));
  await provider.add([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);
});
