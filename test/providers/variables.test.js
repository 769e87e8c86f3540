import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { check } from 'prettier';
import { expect, onTestFinished, test, vi } from 'vitest';
import { PROVIDERS } from '../../providers/catalog.js';
import { DESCRIPTIONS } from '../../providers/descriptions/index.js';
import { redact } from '../../providers/redact.js';
import { ignoredVariables, readVariables } from '../../providers/variables.js';
import { providersPage } from '../../scripts/providers-page.js';
import { openProviders } from '../../src/challenges/providers.js';
import { silentLogger } from '../../src/system/context.js';
import { certkeep, ROOT, tempDir, writeConfig } from '../support/cli.js';
import { credentialsFrom, environmentFile, failureOf, open } from './fixtures.js';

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

test('check names the minimum for a TTL below it, and what to use for an ignored variable', async () => {
  const cert = (dnsProvider, variables) => ({
    dnsProvider,
    environmentFile: environmentFile(variables),
  });
  const certs = {
    'a.test': cert('cloudflare', { CF_DNS_API_TOKEN: 't', CLOUDFLARE_TTL: '10' }),
    'b.test': cert('inwx', { INWX_USERNAME: 'u', INWX_PASSWORD: 'p', INWX_TTL: '60' }),
    'c.test': cert('hetzner', { HETZNER_API_KEY: 'marked-secret' }),
  };
  const defaults = { server: 'https://127.0.0.1/directory' };
  const config = writeConfig(tempDir(), { acceptTerms: true, defaults, certs });
  const { status, stderr } = await certkeep(['-c', config, 'check']);
  expect(status).toBe(1);
  expect(stderr).toMatch(/a\.test: CLOUDFLARE_TTL in \S+ is below .* 60 \(30 on Enterprise/);
  expect(stderr).toMatch(/b\.test: INWX_TTL in \S+ is below .* 300/);
  expect(stderr).toMatch(/HETZNER_API_KEY in \S+ is ignored\s.*HETZNER_API_TOKEN/);
  expect(stderr).not.toContain('marked');
});

test.each([
  ['azuredns', 'IDENTITY_ENDPOINT'],
  ['route53', 'AWS_EC2_METADATA_DISABLED'],
])("%s says that %s counts only in the process's environment", async (name, variable) => {
  onTestFinished(() => vi.unstubAllEnvs());
  const ignored = async (value) =>
    ignoredVariables(name, await credentialsFrom({ [variable]: value }));
  vi.stubEnv(variable, 'same');
  expect(await ignored('other')).toEqual([
    {
      message: expect.stringMatching(`^${variable} in .*dns.env is ignored`),
      hint: expect.stringContaining('environment'),
    },
  ]);
  expect([...(await ignored('same')), ...(await ignored(undefined))]).toEqual([]);
});

test.each([
  ['LEGO_CA_CERTIFICATES', 'serverCaFile'],
  ['LEGO_EXPERIMENTAL_DNS_TCP_ONLY', 'dnsResolver'],
  ['LEGO_DEBUG_DNS_API_HTTP_CLIENT', '-v'],
])('%s in a credentials file is said to be ignored, with %s in its place', async (name, advice) => {
  const variables = { [name]: 'true', LEGO_DISABLE_CNAME_SUPPORT: 'true' };
  expect(ignoredVariables('desec', await credentialsFrom(variables))).toEqual([
    { message: expect.stringMatching(`^${name} in `), hint: expect.stringContaining(advice) },
  ]);
});

test.each(['1', '30', '60'])('Cloudflare takes a TTL of %s', async (CF_TTL) => {
  expect(await open('cloudflare', { CF_DNS_API_TOKEN: 't', CF_TTL })).toHaveProperty('add');
});

/** What lego documents, up to 5.3, without each provider's prefix. All have the two timing variables too. */
const LEGO = {
  'acme-dns': ['ACME_DNS', 'API_BASE STORAGE_PATH STORAGE_BASE_URL ALLOWLIST'],
  azuredns: [
    'AZURE',
    `CLIENT_ID CLIENT_SECRET TENANT_ID CLIENT_CERTIFICATE_PATH ENVIRONMENT TTL
    SUBSCRIPTION_ID RESOURCE_GROUP SERVICEDISCOVERY_FILTER PRIVATE_ZONE ZONE_NAME AUTH_METHOD
    AUTH_MSI_TIMEOUT`,
  ],
  cloudflare: [
    'CLOUDFLARE',
    'EMAIL API_KEY DNS_API_TOKEN ZONE_API_TOKEN TTL HTTP_TIMEOUT BASE_URL',
  ],
  desec: ['DESEC', 'TOKEN TTL HTTP_TIMEOUT'],
  digitalocean: ['DO', 'AUTH_TOKEN API_URL TTL HTTP_TIMEOUT'],
  duckdns: ['DUCKDNS', 'TOKEN TTL HTTP_TIMEOUT SEQUENCE_INTERVAL'],
  exec: ['EXEC', 'PATH MODE SEQUENCE_INTERVAL'],
  gandiv5: ['GANDIV5', 'PERSONAL_ACCESS_TOKEN API_KEY TTL HTTP_TIMEOUT'],
  gcloud: [
    'GCE',
    'PROJECT SERVICE_ACCOUNT ALLOW_PRIVATE_ZONE ZONE_ID IMPERSONATE_SERVICE_ACCOUNT TTL',
  ],
  hetzner: ['HETZNER', 'API_TOKEN API_KEY TTL HTTP_TIMEOUT SEQUENCE_INTERVAL'],
  httpreq: ['HTTPREQ', 'MODE ENDPOINT USERNAME PASSWORD HTTP_TIMEOUT'],
  inwx: ['INWX', 'USERNAME PASSWORD SHARED_SECRET TTL SANDBOX'],
  ovh: [
    'OVH',
    `ENDPOINT APPLICATION_KEY APPLICATION_SECRET CONSUMER_KEY CLIENT_ID CLIENT_SECRET
    ACCESS_TOKEN TTL HTTP_TIMEOUT`,
  ],
  porkbun: ['PORKBUN', 'API_KEY SECRET_API_KEY TTL HTTP_TIMEOUT'],
  pdns: ['PDNS', 'API_KEY API_URL SERVER_NAME API_VERSION TTL HTTP_TIMEOUT'],
  rfc2136: [
    'DNSUPDATE',
    `NAMESERVER TSIG_KEY TSIG_SECRET TSIG_ALGORITHM TSIG_FILE ZONES TTL DNS_TIMEOUT
    SEQUENCE_INTERVAL TSIG_GSS_REALM TSIG_GSS_USERNAME TSIG_GSS_PASSWORD TSIG_GSS_KEYTAB_FILE
    RFC3645_REALM RFC3645_USERNAME RFC3645_PASSWORD RFC3645_KEYTAB_FILE`,
  ],
  route53: [
    'AWS',
    `ACCESS_KEY_ID SECRET_ACCESS_KEY REGION HOSTED_ZONE_ID PROFILE SDK_LOAD_CONFIG TTL
    ASSUME_ROLE_ARN EXTERNAL_ID WAIT_FOR_RECORD_SETS_CHANGED PRIVATE_ZONE SHARED_CREDENTIALS_FILE
    MAX_RETRIES`,
  ],
};

test.each(PROVIDERS)("%s reads each of lego's variables, or says that it is ignored", (name) => {
  const [[prefix, suffixes], { variables, ignored = {} }] = [LEGO[name], DESCRIPTIONS[name]];
  const known = [...variables.flatMap(({ names }) => names), ...Object.keys(ignored)];
  const wanted = [...suffixes.split(/\s+/), 'PROPAGATION_TIMEOUT', 'POLLING_INTERVAL'];
  expect(wanted.filter((suffix) => !known.includes(`${prefix}_${suffix}`))).toEqual([]);
});

test.each([
  [{}, 60, [{ requests: 1, seconds: 1 }]],
  [{ PORKBUN_SETTLE_TIME: '0', PORKBUN_REQUESTS_PER_SECOND: '0' }, 0, []],
  [
    { PORKBUN_SETTLE_TIME: '5', PORKBUN_REQUESTS_PER_SECOND: '3' },
    5,
    [{ requests: 3, seconds: 1 }],
  ],
])("a description's settling time and rate, with %j", async (given, settleSeconds, rates) => {
  const keys = { PORKBUN_API_KEY: 'k', PORKBUN_SECRET_API_KEY: 's' };
  const variables = readVariables('porkbun', await credentialsFrom({ ...keys, ...given }));
  expect(variables).toMatchObject({ timing: { settleSeconds }, rates });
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
