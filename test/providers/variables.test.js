import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { check } from 'prettier';
import { expect, onTestFinished, test } from 'vitest';
import { PROVIDERS } from '../../providers/catalog.js';
import { redact } from '../../providers/redact.js';
import { readVariables } from '../../providers/variables.js';
import { providersPage } from '../../scripts/providers-page.js';
import { openProviders } from '../../src/challenges/providers.js';
import { silentLogger } from '../../src/system/context.js';
import { ROOT } from '../support/cli.js';
import { credentialsFrom, failureOf, open } from './fixtures.js';

const RUNS = { seed: 53, numRuns: 300 };

test.each([
  ['rfc2136', {}, 'RFC2136_NAMESERVER'],
  ['cloudflare', {}, 'CLOUDFLARE_DNS_API_TOKEN, or CLOUDFLARE_EMAIL and CLOUDFLARE_API_KEY'],
  ['cloudflare', { CF_API_KEY: 'k' }, 'needs CLOUDFLARE_EMAIL\n'],
  ['route53', { AWS_ACCESS_KEY_ID: 'k' }, 'AWS_SECRET_ACCESS_KEY'],
  ['inwx', { INWX_USERNAME: 'u', INWX_PASSWORD: '' }, 'needs INWX_PASSWORD'],
  ['exec', {}, 'EXEC_PATH'],
  ['httpreq', { HTTPREQ_ENDPOINT: 'http://127.0.0.1', HTTPREQ_USERNAME: 'u' }, 'HTTPREQ_PASSWORD'],
  ['acmedns', {}, 'ACME_DNS_API_BASE and ACME_DNS_STORAGE_PATH'],
])('%s with %j names what is missing, and the file', async (name, variables, wanted) => {
  const { text } = await failureOf(open(name, variables));
  expect(text).toContain(wanted);
  expect(text).toContain('dns.env');
});

test.each([
  ['cloudflare', 'CF_DNS_API_TOKEN'],
  ['cloudflare', 'CF_TTL'],
  ['route53', 'AWS_PRIVATE_ZONE'],
  ['inwx', 'INWX_SHARED_SECRET'],
  ['exec', 'EXEC_MODE'],
  ['httpreq', 'HTTPREQ_ENDPOINT'],
])('%s names a malformed %s without its value', async (name, variable) => {
  const error = await failureOf(open(name, { [variable]: 'marked secret!' }));
  expect(error.code).toBe('credentials-invalid');
  expect(error.text).toMatch(new RegExp(`^${variable} in \\S+dns.env is not`));
  expect(error.text).not.toContain('marked');
});

test("hands lego's timing variables to the propagation check", async () => {
  const variables = { CF_DNS_API_TOKEN: 't', CLOUDFLARE_PROPAGATION_TIMEOUT: '7' };
  const timing = { propagationTimeoutSeconds: 7, pollingIntervalSeconds: 2 };
  expect(await open('cloudflare', variables)).toMatchObject(timing);
});

test('shares a provider between certificates only if their credentials are the same', async () => {
  const providers = openProviders();
  onTestFinished(() => providers.close());
  const get = async (token) =>
    providers.get('cloudflare', await credentialsFrom({ CF_DNS_API_TOKEN: token }), silentLogger);
  const credentials = await credentialsFrom({ CF_DNS_API_TOKEN: 'one' });
  const first = await providers.get('cloudflare', credentials, silentLogger);
  expect(await providers.get('cloudflare', credentials, silentLogger)).toBe(first);
  expect(await get('two')).not.toBe(first);
});

test.each(['gandi', 'constructor'])('lists the providers when asked for "%s"', async (name) => {
  expect((await failureOf(open(name, {}))).text).toMatch(/no DNS provider.*\n.*cloudflare/);
});

test('any value is either read or refused as credentials, and never shown', () => {
  const property = (name, text) => {
    const value = `${text}marked`;
    const credentials = { get: () => value, source: () => 'a file', declared: () => ({}) };
    try {
      expect(readVariables(name, credentials).quote(value)).toBeTypeOf('string');
    } catch (error) {
      expect(error.code).toBe('credentials-invalid');
      expect(`${error.message}${error.hint}`).not.toContain('marked');
    }
  };
  fc.assert(fc.property(fc.constantFrom(...PROVIDERS), fc.string(), property), RUNS);
});

test('a secret is struck out as it is, in JSON and in a URL, wherever the text is cut', () => {
  const property = (before, middle) => {
    const secret = `marked${middle}marked`;
    const text = [before, secret, JSON.stringify(secret), encodeURIComponent(secret)].join(' ');
    expect(redact(text, [secret])).not.toContain('mark');
  };
  const padding = fc.nat(520).map((length) => 'x'.repeat(length));
  fc.assert(fc.property(padding, fc.string({ unit: 'grapheme' }), property), RUNS);
});

test('docs/providers.md is current, and stable under prettier', async () => {
  const page = readFileSync(join(ROOT, 'docs/providers.md'), 'utf8');
  expect(page, 'run node scripts/providers-page.js').toBe(await providersPage());
  expect(await check(page, { parser: 'markdown', printWidth: 100, singleQuote: true })).toBe(true);
});
