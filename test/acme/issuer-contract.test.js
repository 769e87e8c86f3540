import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { DAY } from '../../src/system/time.js';
import { buildCsr } from '../../src/x509/builder.js';
import { generateKey } from '../../src/x509/keys.js';
import { checkPair, splitChain } from '../../src/x509/pair.js';
import { KEY_TYPES } from '../../src/x509/types.js';
import { tempDir } from '../support/cli.js';
import { failureOf, testContext, useLab, usePrivateCa } from './support.js';

const lab = useLab({ env: { PEBBLE_WFE_NONCEREJECT: '30', PEBBLE_AUTHZREUSE: '100' } });
const local = (options) => lab.host({ server: 'selfsigned', acceptTerms: false, ...options });
const rootFile = (host) => join(host.stateDir, 'selfsigned-root.pem');
const localRoot = (host) => readFileSync(rootFile(host), 'utf8');

function verifyWithOpenssl(rootPem, { fullchainPem }) {
  const cwd = tempDir();
  writeFileSync(join(cwd, 'root'), rootPem);
  writeFileSync(join(cwd, 'chain'), fullchainPem);
  const args = 'verify -x509_strict -purpose sslserver -CAfile root -untrusted chain chain';
  return execFileSync('openssl', args.split(' '), { cwd, encoding: 'utf8' }).trim();
}

describe.each([
  ['Pebble', () => lab],
  ['Caddy', () => usePrivateCa('caddy')],
  ['Vault', () => usePrivateCa('vault')],
  ['selfsigned', () => ({ host: local })],
])('the %s issuer', (_name, use) => {
  const ca = use();
  const open = ca.host;
  const rootOf = (host) => ca.server?.rootPem() ?? localRoot(host);

  test.each(KEY_TYPES)('certifies an %s key with a chain to its root', async (keyType) => {
    const host = open();
    const pair = await host.order({ keyType });
    expect(checkPair(pair)).toMatchObject({ keyType, selfSigned: false });
    expect(splitChain(pair.fullchainPem).length).toBeGreaterThan(1);
    expect(verifyWithOpenssl(await rootOf(host), pair)).toBe('chain: OK');
  });

  test('certifies several names, a long one and an address', async () => {
    const domains = [`${'x'.repeat(60)}.example.test`, 'a.example.test', '127.0.0.1'];
    const facts = checkPair(await open().order({ domains }), domains);
    expect(facts.notAfter).toBeGreaterThan(Date.now());
    expect(facts.notBefore).toBeLessThanOrEqual(Date.now());
  });

  test('renews with the same key and a new serial', async () => {
    const host = open();
    const domains = ['again.example.test'];
    const old = await host.order({ domains });
    const next = await host.order({ domains, keyPem: old.keyPem, replacesPem: old.fullchainPem });
    expect(checkPair(next).keyId).toBe(checkPair(old).keyId);
    expect(checkPair(next).serial).not.toBe(checkPair(old).serial);
  });

  test('refuses a CSR for other names', async () => {
    const keyPem = await generateKey('ec256');
    const csrPem = buildCsr({ keyPem, domains: ['other.example.test'] });
    expect((await failureOf(open().order({ csrPem }))).code).toMatch(/^(ca|csr)-refused$/);
  });

  test('revokes twice without complaint, and has no renewal window to offer', async () => {
    const host = open();
    const [issuer, pair] = [await host.issuer(), await host.order()];
    await issuer.revoke(pair, 'superseded', host.context);
    await issuer.revoke(pair, 'superseded', host.context);
    expect(await issuer.renewalWindow(pair.fullchainPem, host.context)).toBeUndefined();
  });

  test('writes nothing for a contact before the first order', async () => {
    const host = open();
    await (await host.issuer()).syncContact(host.context);
    expect(() => statSync(join(host.stateDir, '.certkeep'))).toThrow(/ENOENT/);
  });

  test('stops when told to', async () => {
    const error = await failureOf(open().order({ signal: AbortSignal.abort() }));
    expect(error.name).toBe('AbortError');
  });
});

describe('the local CA', () => {
  test('is made once by runs that start together, and outlives them', async () => {
    const stateDir = tempDir();
    const hosts = [1, 2, 3].map(() => local({ stateDir }));
    const pairs = await Promise.all(hosts.map((host) => host.order()));
    pairs.push(await local({ stateDir }).order({ domains: ['*.lan', '2001:db8::1'] }));
    for (const pair of pairs) expect(verifyWithOpenssl(localRoot(hosts[0]), pair)).toMatch('OK');
    expect(lab.relay.requests).toEqual([]);
  });

  test('gives each host of a store a world-readable root, and puts it back', async () => {
    const one = local();
    const other = local({ store: one.store });
    await one.order();
    rmSync(rootFile(one));
    for (const host of [one, other]) await (await host.issuer()).syncContact(host.context);
    expect(localRoot(other)).toBe(localRoot(one));
    expect(localRoot(other)).not.toMatch('PRIVATE');
    expect(statSync(rootFile(other)).mode & 0o777).toBe(0o644);
  });

  test('is not quietly replaced when its record is damaged', async () => {
    const host = local();
    await host.order();
    const record = await host.store.get('local-ca', 'selfsigned');
    for (const damaged of [{}, { ...record, keyPem: 'x' }]) {
      await host.store.put('local-ca', 'selfsigned', damaged);
      expect((await failureOf(host.order())).code).toBe('local-ca-unusable');
    }
    expect(localRoot(host)).toBe(record.rootPem);
  });

  test('signs nothing that would outlive it', async () => {
    const host = local();
    const { keyPem } = await host.order();
    const request = { domains: ['a.lan'], csrPem: buildCsr({ keyPem, domains: ['a.lan'] }) };
    const later = testContext({ now: () => Date.now() + 7290 * DAY });
    const error = await failureOf((await host.issuer()).order(request, later));
    expect(error.message).toMatch('end of its life');
  });
});
