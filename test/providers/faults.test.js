import { describe, expect, test } from 'vitest';
import { eventually } from '../support/cli.js';
import { failureOf, HOSTED, open, recordFor, signal, useLab } from './fixtures.js';
import { failure } from './stand-ins/cloudflare.js';
import { failure as awsFailure } from './stand-ins/route53.js';
import { json } from './stand-ins/server.js';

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

  test('shows neither a secret nor an escape sequence that the server echoes', async () => {
    const { api, provider, record } = await setUp(({ refusedCredentials }) => refusedCredentials);
    const echo = ECHOES[name] ?? ((body) => ({ status: 400, body }));
    api.intercept(() => echo('odd marked-secret \u009b2J'));
    const { text } = await failureOf(provider.add([record], signal));
    expect(text).toContain('odd ***');
    expect(text).not.toContain('\u009b');
  });
});
