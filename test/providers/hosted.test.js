import { describe, expect, test, vi } from 'vitest';
import { failureOf, HOSTED, newRecord, open, openMany, signal, useLab } from './fixtures.js';
import { json } from './stand-ins/server.js';

const lab = useLab();
const ON_THE_KIT = [
  'porkbun',
  'hetzner',
  'gandiv5',
  'ovh',
  'digitalocean',
  'desec',
  'gcloud',
  'azuredns',
];

async function setUp(name, variables, options) {
  const api = await lab.standIn(HOSTED.find(([each]) => each === name)[1], options);
  const provider = await open(name, { ...api.credentials, ...variables });
  return { api, provider, record: newRecord({ zone: api.zone }) };
}
const valuesOf = (records) => records.map(({ value }) => value).sort();

describe.each(ON_THE_KIT)('%s', (name) => {
  test("writes at a zone's apex, to which a CNAME may lead", async () => {
    const { provider } = await setUp(name);
    const record = newRecord({ zone: 'other.test', name: 'other.test' });
    await provider.add([record], signal);
    expect(await lab.bind.txt('other.test')).toEqual([record.value]);
    await provider.remove([record], signal);
    expect(await lab.bind.txt('other.test')).toEqual([]);
  });

  test('names a zone that the account lacks', async () => {
    const { provider } = await setUp(name);
    const error = await failureOf(provider.add([newRecord({ zone: 'absent.test' })], signal));
    expect(error).toMatchObject({
      code: 'provider-zone',
      text: expect.stringContaining('absent.test'),
    });
  });

  test('loses no value when certificates with different files write at one name', async () => {
    const { api, record } = await setUp(name);
    const certificate = openMany(name);
    const records = [record, newRecord(record), newRecord(record)];
    const providers = await Promise.all(
      records.map((_, OTHER) => certificate({ ...api.credentials, OTHER })),
    );
    await Promise.all(providers.map((provider, n) => provider.add([records[n]], signal)));
    expect(await lab.bind.txt(record.name)).toEqual(valuesOf(records));
  });

  test('adds and removes a value though the reply to each write is lost', async () => {
    const { api, provider, record } = await setUp(name);
    const seen = new Set();
    api.intercept(({ method, path, body }, answer) => {
      const isWrite = method !== 'GET' && !/token|retrieve|Graph/.test(path);
      const key = `${method} ${path} ${body}`;
      return isWrite && !seen.has(key) && seen.add(key) && answer() && 'drop';
    });
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
    await provider.remove([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([]);
  });
});

test.each(['digitalocean', 'gandiv5'])(
  '%s looks before it believes that a repeated write failed',
  async (name) => {
    const { api, provider, record } = await setUp(name);
    const writes = () => api.requests.filter(({ method }) => method !== 'GET').length;
    api.intercept(({ method }, answer) => {
      if (method === 'GET') return undefined;
      return writes() === 1 ? answer() && 'drop' : json(422, { message: 'Rejected' });
    });
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
    expect((await failureOf(provider.add([newRecord()], signal))).text).toContain('Rejected');
  },
);

describe('porkbun', () => {
  test("raises lego's default TTL to the minimum", async () => {
    const { api, provider, record } = await setUp('porkbun', { PORKBUN_TTL: '300' });
    await provider.add([record], signal);
    expect(api.records.all[0].ttl).toBe('600');
  });

  test("takes its web server's 503 for throttling", async () => {
    const { api, provider, record } = await setUp('porkbun');
    api.intercept(() => ({ status: 503, headers: { 'retry-after': '60' }, body: '<html>' }));
    expect((await failureOf(provider.add([record], signal))).code).toBe('provider-throttled');
  });

  test('holds for the time in a rate limit that comes with HTTP 200', async () => {
    const { api, provider, record } = await setUp('porkbun');
    const limit = { code: 'RATE_LIMIT_EXCEEDED', message: 'Slow down', ttlRemaining: 300 };
    api.intercept(() => json(200, { status: 'ERROR', ...limit }));
    const error = await failureOf(provider.add([record], signal));
    expect(error.code).toBe('provider-throttled');
    expect(error.retryAt).toBeGreaterThan(Date.now() + 240_000);
  });

  test.each(['Domain is not opted in to API access.', 'Invalid API key. (002)'])(
    'knows "%s" without a code',
    async (message) => {
      const { api, provider, record } = await setUp('porkbun');
      api.intercept(() => json(400, { status: 'ERROR', message }));
      expect(await failureOf(provider.add([record], signal))).toMatchObject({
        code: 'credentials-refused',
        text: expect.stringContaining('API access is on'),
      });
    },
  );

  test('adds and removes twice, though it is refused without a code', async () => {
    const { api, provider, record } = await setUp('porkbun');
    api.intercept(async (_, answer) => {
      const reply = await answer();
      return json(reply.status, { ...JSON.parse(reply.body), code: undefined });
    });
    await provider.add([record], signal);
    await provider.add([record], signal);
    expect(valuesOf(api.records.all)).toEqual([record.value]);
    await Promise.all([provider.remove([record], signal), provider.remove([record], signal)]);
    expect(api.records.all).toEqual([]);
  });

  test('does not take an error with HTTP 200 for success', async () => {
    const { api, provider, record } = await setUp('porkbun');
    api.intercept(() => json(200, { status: 'ERROR', message: 'Create error' }));
    expect((await failureOf(provider.add([record], signal))).text).toContain('Create error');
  });
});

describe('hetzner', () => {
  test('adds to a set that has another TTL', async () => {
    const { api, provider, record } = await setUp('hetzner');
    api.sets.put(record.name, { ttl: 777, values: ['"theirs"'] });
    await provider.add([record], signal);
    expect(api.sets.get(record.name)).toEqual({
      ttl: 777,
      values: ['"theirs"', `"${record.value}"`],
    });
  });

  test('fails with the reason of an action that fails', async () => {
    const actionError = { code: 'action_failed', message: 'Action failed' };
    const { provider, record } = await setUp('hetzner', {}, { actionError });
    expect((await failureOf(provider.add([record], signal))).text).toContain('(action_failed)');
  });
});

describe('duckdns', () => {
  test('sends nothing for a name that is not under duckdns.org', async () => {
    const { api, provider } = await setUp('duckdns');
    const record = newRecord({ name: '_acme-challenge.mine.example.test' });
    expect((await failureOf(provider.add([record], signal))).text).toContain('CNAME');
    await provider.remove([record], signal);
    expect(api.requests).toEqual([]);
  });

  test('has names proved in turn, a minute apart', async () => {
    const { provider } = await setUp('duckdns', { DUCKDNS_SEQUENCE_INTERVAL: undefined });
    expect(provider).toMatchObject({ maxValuesPerName: 1, sequenceIntervalSeconds: 60 });
  });
});

test("gandiv5 takes the certificate's API key over the process's token", async () => {
  vi.stubEnv('GANDIV5_PERSONAL_ACCESS_TOKEN', 'stray');
  const key = { GANDIV5_PERSONAL_ACCESS_TOKEN: undefined, GANDIV5_API_KEY: 'dummy-key' };
  const { api, provider, record } = await setUp('gandiv5', key);
  await provider.add([record], signal);
  expect(api.requests[0].headers.authorization).toBe('Apikey dummy-key');
});

describe('ovh', () => {
  const NO_KEY = {
    OVH_APPLICATION_KEY: undefined,
    OVH_APPLICATION_SECRET: undefined,
    OVH_CONSUMER_KEY: undefined,
  };

  test.each([
    ['an OAuth2 client', { OVH_CLIENT_ID: 'dummy-client', OVH_CLIENT_SECRET: 'dummy-secret' }],
    ['an access token', { OVH_ACCESS_TOKEN: 'dummy-access' }],
  ])('signs in with %s', async (_, variables) => {
    const { provider, record } = await setUp('ovh', { ...NO_KEY, ...variables });
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  });

  test('works with the rights that lego asks for, which do not include reading', async () => {
    const { provider, record } = await setUp('ovh', {}, { methods: ['POST', 'DELETE'] });
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
    await provider.remove([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([]);
  });

  test("leaves a record at a name that only matches the filter's pattern", async () => {
    const { api, provider, record } = await setUp('ovh');
    await provider.add([{ ...record, name: record.name.replace('_', 'x') }], signal);
    await provider.remove([record], signal);
    expect(api.records.all).toHaveLength(1);
  });

  test('refreshes a zone once for all its names', async () => {
    const { api, provider } = await setUp('ovh');
    await provider.add([newRecord(), newRecord(), newRecord()], signal);
    expect(api.requests.filter(({ path }) => path.endsWith('/refresh'))).toEqual([
      api.requests.at(-1),
    ]);
  });

  test('lists the endpoints when it does not know the one given', async () => {
    expect((await failureOf(setUp('ovh', { OVH_ENDPOINT: 'eu' }))).text).toMatch(
      /OVH_ENDPOINT.*\n.*ovh-eu/,
    );
  });
});

describe('digitalocean', () => {
  test('finds its record behind a full page of leftovers', async () => {
    const { api, provider, record } = await setUp('digitalocean');
    await provider.add([record], signal);
    api.records.all.unshift(
      ...Array.from({ length: 200 }, (_, id) => ({ ...api.records.all[0], id, value: 'old' })),
    );
    await provider.remove([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual(['old']);
  });

  test('holds until the time that the hourly limit names', async () => {
    const { api, provider, record } = await setUp('digitalocean');
    const reset = Math.floor(Date.now() / 1000) + 900;
    api.intercept(() => json(429, { id: 'too_many_requests' }, { 'ratelimit-reset': reset }));
    expect((await failureOf(provider.add([record], signal))).retryAt).toBe(reset * 1000);
  });
});

test('desec writes all the names of a zone in one request', async () => {
  const { api, provider } = await setUp('desec');
  const records = [newRecord(), newRecord(), newRecord()];
  await provider.add(records, signal);
  await provider.remove(records, signal);
  const writes = api.requests.filter(({ method }) => method !== 'GET');
  expect(writes.map(({ body }) => JSON.parse(body).length)).toEqual([3, 3]);
});
