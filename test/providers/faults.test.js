import { describe, expect, test, vi } from 'vitest';
import { eventually } from '../support/cli.js';
import { failureOf, HOSTED, open, openMany, recordFor, signal, useLab } from './fixtures.js';
import { failure } from './stand-ins/cloudflare.js';
import { failure as awsFailure } from './stand-ins/route53.js';
import { startHetzner } from './stand-ins/hetzner.js';
import { json } from './stand-ins/server.js';

// The pauses between attempts would add up to a minute here. kit.test.js has the real ones.
vi.mock('node:timers/promises', async (original) => {
  const timers = await original();
  return { ...timers, setTimeout: (ms, ...rest) => timers.setTimeout(Math.min(ms, 50), ...rest) };
});

const lab = useLab();
const page = (status) => ({
  status,
  headers: { 'content-type': 'text/html' },
  body: '<html><body>Sign in to the network</body></html>',
});

const ECHOES = {
  cloudflare: (text) => failure(400, 1004, text),
  route53: (text) => awsFailure(400, 'InvalidInput', text),
  inwx: (text) => json(200, { code: 2005, msg: text }),
};

describe.each(HOSTED)('%s', (name, start, prefix) => {
  async function setUp(variables) {
    const api = await lab.standIn(start);
    const record = recordFor(api);
    const given = { ...api.credentials, AWS_MAX_RETRIES: '2', ...variables?.(api) };
    return { api, record, provider: await open(name, given) };
  }

  test('gets past a dropped connection and a gateway error', async () => {
    const { api, provider, record } = await setUp();
    api.intercept(() => ['drop', page(502)][api.requests.length - 1]);
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  });

  test('gives up on a request that hangs, and sends it again', async () => {
    const { api, provider, record } = await setUp(() => ({ [`${prefix}_HTTP_TIMEOUT`]: '1' }));
    api.intercept(() => api.requests.length === 1 && 'hang');
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  });

  test('stops in the middle of a request when cancelled', async () => {
    const { api, provider, record } = await setUp();
    const controller = new AbortController();
    api.intercept(() => 'hang');
    const outcome = failureOf(provider.add([record], controller.signal));
    await eventually(() => api.requests.length > 0);
    controller.abort();
    expect((await outcome).text).toContain('aborted');
    expect(api.requests).toHaveLength(1);
  });

  // lego's protocol gives httpreq's reply no form, so there any 200 is a success.
  test.skipIf(name === 'httpreq')('does not take a web page for success', async () => {
    const { api, provider, record } = await setUp();
    api.intercept(() => page(200));
    expect((await failureOf(provider.add([record], signal))).code).toBe('provider-bad-reply');
  });

  test('refuses a reply that is too large', async () => {
    const { api, provider, record } = await setUp();
    api.intercept(() => ({ status: 200, body: Buffer.alloc(2 ** 21) }));
    expect((await failureOf(provider.add([record], signal))).code).toBe('too-large');
  });

  test('names the variable and the file of refused credentials', async () => {
    const { api, provider, record } = await setUp(({ refusedCredentials }) => refusedCredentials);
    const error = await failureOf(provider.add([record], signal));
    expect(error.code).toBe('credentials-refused');
    expect(error.text).toContain(Object.keys(api.refusedCredentials)[0]);
    expect(error.text).toMatch(/dns\.env|wrong\.json/);
  });

  // These answer a wrong token as they do a domain that the token may not change.
  test.skipIf(['duckdns', 'gandiv5'].includes(name))(
    'sends refused credentials once, whichever certificate has them',
    async () => {
      const { api, record } = await setUp();
      const certificate = openMany(name);
      const counts = [];
      for (const timeout of ['60', '61']) {
        const own = { ...api.refusedCredentials, [`${prefix}_PROPAGATION_TIMEOUT`]: timeout };
        const provider = await certificate({ ...api.credentials, ...own });
        expect((await failureOf(provider.add([record], signal))).code).toBe('credentials-refused');
        counts.push(api.requests.length);
      }
      expect(counts[1]).toBe(counts[0]);
      await (await certificate(api.credentials)).add([record], signal);
    },
  );

  test('sends nothing after a long Retry-After', async () => {
    const { api, provider, record } = await setUp();
    api.intercept(() => ({ status: 429, headers: { 'retry-after': '300' } }));
    await failureOf(provider.add([record], signal));
    const error = await failureOf(provider.add([record], signal));
    expect(error.code).toBe('provider-throttled');
    expect(error.retryAt).toBeGreaterThan(Date.now() + 240_000);
    expect(api.requests).toHaveLength(1);
  });

  test('shows neither a secret nor an escape sequence that the server echoes', async () => {
    const { api, provider, record } = await setUp(({ refusedCredentials }) => refusedCredentials);
    const echo = ECHOES[name] ?? ((body) => ({ status: 400, body }));
    const secret = api.refusedCredentials.GCE_SERVICE_ACCOUNT ?? 'marked-secret';
    api.intercept(() => echo(`odd ${secret} \u009b2J`));
    const { text } = await failureOf(provider.add([record], signal));
    expect(text).toContain('odd ***');
    expect(text).not.toContain('\u009b');
  });
});

test.each([
  ['route53', 'AWS_HOSTED_ZONE_ID'],
  ['gcloud', 'GCE_ZONE_ID'],
  ['azuredns', 'AZURE_RESOURCE_GROUP'],
])('%s holds back the same credentials with another %s', async (name, variable) => {
  const api = await lab.standIn(HOSTED.find(([each]) => each === name)[1]);
  const certificate = openMany(name);
  api.intercept(() => ({ status: 429, headers: { 'retry-after': '300' } }));
  for (const value of ['one', 'two']) {
    const provider = await certificate({ ...api.credentials, [variable]: value });
    expect((await failureOf(provider.add([recordFor(api)], signal))).code).toBe(
      'provider-throttled',
    );
  }
  expect(api.requests).toHaveLength(1);
});

describe('hetzner', () => {
  async function addDespite(count, status, code) {
    const api = await lab.standIn(startHetzner);
    const [provider, record] = [await open('hetzner', api.credentials), recordFor(api)];
    const error = { code, message: 'Not now' };
    api.intercept(({ method }) => method === 'POST' && count-- > 0 && json(status, { error }));
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  }

  test('waits for a zone that another action has locked', () => addDespite(6, 423, 'locked'));

  test('does not take maintenance for a refusal', () => addDespite(1, 403, 'maintenance'));

  test.each([
    [423, 'protected'],
    [403, 'resource_limit_exceeded'],
  ])('quotes a %i %s, and does not try again', async (status, code) => {
    expect(await failureOf(addDespite(1, status, code))).toMatchObject({
      code: 'provider-failed',
      text: expect.stringContaining(code),
    });
  });
});
