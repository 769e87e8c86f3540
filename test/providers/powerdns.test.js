// Each way of writing to a real PowerDNS.
import { delimiter, dirname } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { findProgram, startPebble, startPowerDns } from '../../pebble/servers.js';
import { providerContract } from '../../providers/index.js';
import { openProviders } from '../../src/challenges/providers.js';
import { variablesOf } from '../challenges/support.js';
import { expectIssued, wildcard } from '../challenges/wildcards.js';
import { eventually, tempDir } from '../support/cli.js';
import { acmeShWith, hasAcmeSh, pdnsHookVariables } from './acme-sh.js';
import { failureOf, newRecord, open, signal, writeTemporary } from './fixtures.js';
import { serve } from './stand-ins/server.js';

let server, pebble;
beforeAll(async () => {
  server = await startPowerDns({ zones: ['example.test', 'other.test'] });
  pebble = await startPebble({ dnsAddress: server.address });
});
afterAll(() => Promise.all([pebble.stop(), server.stop()]));

const keyFile = (secret) =>
  writeTemporary('tsig.key', `key "acme-key" { algorithm hmac-sha256; secret "${secret}"; };`);
const apiVariables = () => ({ PDNS_API_URL: server.url, PDNS_API_KEY: server.apiKey });
const WRONG_SECRET = btoa('marked-secret');

const SUBJECTS = {
  pdns: () => [apiVariables(), { PDNS_API_KEY: 'marked-secret' }],
  rfc2136: () => [variablesOf(server), { RFC2136_TSIG_SECRET: WRONG_SECRET }],
  'acme.sh:dns_pdns': () => [
    { ACME_SH_HOME: acmeShWith(['dns_pdns']), ...pdnsHookVariables(server) },
    { PDNS_Token: 'marked-secret' },
  ],
  'acme.sh:dns_nsupdate': () => [
    {
      ACME_SH_HOME: acmeShWith(['dns_nsupdate']),
      PATH: [dirname(findProgram('nsupdate').path), process.env.PATH].join(delimiter),
      NSUPDATE_SERVER: '127.0.0.1',
      NSUPDATE_SERVER_PORT: String(server.port),
      NSUPDATE_ZONE: 'example.test',
      NSUPDATE_KEY: keyFile(server.key.secret),
    },
    { NSUPDATE_KEY: keyFile(WRONG_SECRET) },
  ],
};

/** What the contract finds in a hook, as docs/other-providers.md lists it. */
const FAULTS = { "acme.sh:dns_nsupdate leaves a stranger's value alone": / has \[\], not \[/ };

for (const [name, variablesFor] of Object.entries(SUBJECTS)) {
  describe.skipIf(name.startsWith('acme.sh') && !hasAcmeSh)(name, () => {
    for (const { name: title, run } of providerContract) {
      const fault = FAULTS[`${name} ${title}`];
      test(fault ? `is caught breaking the rule "${title}"` : title, async () => {
        const [credentials, refusedCredentials] = variablesFor();
        const stateDir = tempDir();
        const factory = (context) =>
          openProviders().get(name, { ...context.credentials, digest: '' }, context.log, stateDir);
        const place = { zone: 'example.test', lookUp: server.txt, settleSeconds: 1 };
        const running = run({ factory, credentials, refusedCredentials, ...place });
        await (fault ? expect(running).rejects.toThrow(fault) : running);
      });
    }

    test('proves one wildcard for two certificates at once', async () => {
      const domain = `${name.replace(/\W|_/g, '-')}.example.test`;
      const [variables] = variablesFor();
      const certs = { ec: wildcard(domain), rsa: { ...wildcard(domain), keyType: 'rsa2048' } };
      const run = await expectIssued({ pebble, dns: server, dnsProvider: name, variables }, certs);
      expect(run.stderr).not.toContain(server.apiKey);
      expect(await server.txt(`_acme-challenge.${domain}`)).toEqual([]);
    });
  });
}

test.each([
  ['secret', { RFC2136_TSIG_SECRET: WRONG_SECRET }],
  ['algorithm', { RFC2136_TSIG_ALGORITHM: 'hmac-sha512' }],
  ['key', { RFC2136_TSIG_KEY: 'another-key' }],
])('rfc2136 with a wrong %s names key, secret and algorithm', async (_, wrong) => {
  const provider = await open('rfc2136', { ...variablesOf(server), ...wrong });
  const { text } = await failureOf(provider.add([newRecord()], signal));
  expect(text).toMatch(/RFC2136_TSIG_KEY.*RFC2136_TSIG_SECRET.*RFC2136_TSIG_ALGORITHM/);
  expect(text).not.toContain('update-policy');
});

describe('the pdns provider', () => {
  test('loses no value when many orders write at one name', async () => {
    const provider = await open('pdns', apiVariables());
    const records = Array.from({ length: 8 }, () => newRecord({ domain: 'busy.example.test' }));
    await Promise.all(records.map((record) => provider.add([record], signal)));
    expect(await server.txt(records[0].name)).toEqual(records.map(({ value }) => value).sort());
  });

  test('keeps a disabled record at the name', async () => {
    const record = newRecord();
    const records = [{ content: '"parked"', disabled: true }];
    const set = { name: `${record.name}.`, type: 'TXT', ttl: 60, changetype: 'REPLACE', records };
    await server.api('PATCH', 'zones/example.test.', { rrsets: [set] });
    const provider = await open('pdns', apiVariables());
    await provider.add([record], signal);
    await provider.remove([record], signal);
    const { rrsets } = await server.api('GET', 'zones/example.test.');
    expect(rrsets.find(({ name }) => name === set.name)?.records).toEqual(records);
  });

  test('leaves the TTL of a set that is there', async () => {
    const record = newRecord();
    const records = [{ content: '"v=spf1 -all"', disabled: false }];
    const set = { name: `${record.name}.`, type: 'TXT', ttl: 3600, records };
    await server.api('PATCH', 'zones/example.test.', {
      rrsets: [{ ...set, changetype: 'REPLACE' }],
    });
    const provider = await open('pdns', apiVariables());
    await provider.add([record], signal);
    await provider.remove([record], signal);
    const { rrsets } = await server.api('GET', 'zones/example.test.');
    expect(rrsets.find(({ name }) => name === set.name)).toMatchObject(set);
  });

  test.each(['/api/v1', '/api/v1/'])('takes a URL that ends in %s', async (path) => {
    const record = newRecord();
    const provider = await open('pdns', { ...apiVariables(), PDNS_API_URL: server.url + path });
    await provider.add([record], signal);
    expect(await server.txt(record.name)).toEqual([record.value]);
  });

  test('has the secondaries notified, and writes its TTL', async () => {
    const record = newRecord({ zone: 'other.test' });
    const variables = { ...apiVariables(), PDNS_TTL: '77', PDNS_API_VERSION: '0' };
    await (await open('pdns', variables)).add([record], signal);
    const zone = await eventually(
      async () => {
        const now = await server.api('GET', 'zones/other.test.');
        return now.notified_serial === now.serial && now;
      },
      { timeoutMs: 10_000 },
    );
    expect(zone.rrsets.find(({ name }) => name === `${record.name}.`).ttl).toBe(77);
  });

  test('asks for the one name in a zone that is too large to read', async () => {
    const front = await serve(async ({ method, path, query, headers, body }) => {
      if (method === 'GET' && query.size === 0) return { status: 200, body: Buffer.alloc(2 ** 25) };
      const request = {
        method,
        headers: { 'x-api-key': headers['x-api-key'] },
        body: body || undefined,
      };
      const reply = await fetch(`${server.url}${path}?${query}`, request);
      return { status: reply.status, body: await reply.text() };
    });
    onTestFinished(() => front.stop());
    const record = newRecord();
    await (
      await open('pdns', { ...apiVariables(), PDNS_API_URL: front.url })
    ).add([record], signal);
    expect(await server.txt(record.name)).toEqual([record.value]);
  });

  test('says which zone the server lacks', async () => {
    const provider = await open('pdns', apiVariables());
    const { code, text } = await failureOf(provider.add([newRecord({ zone: 'no.test' })], signal));
    expect([code, text]).toEqual(['provider-zone', expect.stringContaining('no zone no.test')]);
  });
});
