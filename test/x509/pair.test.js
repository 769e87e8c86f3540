import { execFileSync } from 'node:child_process';
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { buildCsr } from '../../src/x509/builder.js';
import { readCsr } from '../../src/x509/csr.js';
import { alternativeNames, crlUrls, readFields } from '../../src/x509/fields.js';
import { generateKey, keyIdOf } from '../../src/x509/keys.js';
import { checkPair, readFacts, splitChain } from '../../src/x509/pair.js';
import { createPlaceholder } from '../../src/x509/placeholder.js';
import { KEY_TYPES } from '../../src/x509/types.js';
import { tempDir } from '../support/cli.js';

const domains = ['*.example.test', '192.0.2.1', '2001:db8::1', '::1', '::ffff:c000:201', '1::'];
const placeholder = (options) =>
  createPlaceholder({ domains, keyType: 'ec256', now: Date.now(), ...options });
const withCode = (code) => expect.objectContaining({ code });
const openssl = (args, input) =>
  execFileSync('openssl', args.split(' '), { input, encoding: 'utf8', stdio: 'pipe' });

test.each(KEY_TYPES)('an %s placeholder can be served, and carries the names', async (keyType) => {
  const pair = await placeholder({ keyType });
  createSecureContext({ key: pair.keyPem, cert: pair.fullchainPem });
  const keyId = keyIdOf(pair.keyPem);
  expect(checkPair(pair, domains)).toMatchObject({ domains, keyType, keyId, selfSigned: true });
});

test('the facts agree with OpenSSL, also for dates after 2049', async () => {
  const { fullchainPem } = await placeholder({ now: Date.UTC(2049, 6) });
  const leaf = new X509Certificate(fullchainPem);
  expect(readFacts(fullchainPem)).toMatchObject({
    issuer: 'certkeep placeholder',
    notBefore: Date.parse(leaf.validFrom),
    notAfter: Date.parse(leaf.validTo),
    fingerprint: leaf.fingerprint256.replaceAll(':', '').toLowerCase(),
  });
});

test('each way in which a pair can be wrong has its own code', async () => {
  const [pair, other] = [await placeholder(), await placeholder()];
  const checking = (change, names) => () => checkPair({ ...pair, ...change }, names);
  const protection = { type: 'pkcs8', format: 'pem', cipher: 'aes-256-cbc', passphrase: 'x' };
  const encrypted = createPrivateKey(pair.keyPem).export(protection);
  expect(checking({ keyPem: other.keyPem })).toThrow(withCode('key-mismatch'));
  expect(checking({ keyPem: encrypted })).toThrow(withCode('key-invalid'));
  expect(checking({}, domains.slice(1))).toThrow(withCode('names-mismatch'));
  expect(checking({ fullchainPem: '<html>' })).toThrow(withCode('certificate-invalid'));
  const fullchainPem = pair.fullchainPem + other.fullchainPem;
  expect(checking({ fullchainPem })).toThrow(withCode('chain-broken'));
});

test('a chain is split whatever its line ends, and keys in it are left out', async () => {
  const { keyPem, fullchainPem } = await placeholder();
  const text = `${keyPem}# note\n${fullchainPem}\n${fullchainPem}`.replaceAll('\n', '\r\n');
  expect(splitChain(text)).toEqual([fullchainPem, fullchainPem]);
});

test('a CSR reads the same here and in OpenSSL', async () => {
  const keyPem = await generateKey('ec384');
  const csr = buildCsr({ keyPem, domains, mustStaple: true });
  expect(await readCsr(csr)).toMatchObject({ domains, keyId: keyIdOf(keyPem), mustStaple: true });
  const text = openssl('req -verify -noout -text', csr);
  expect(text).toMatch(/DNS:\*\.example\.test, IP Address:192\.0\.2\.1[^]*status_request/);
});

test("a foreign CSR's common name counts as a name", async () => {
  const key = join(tempDir(), 'key');
  const names = '-subj /CN=A.test -addext subjectAltName=DNS:b.test';
  const csr = openssl(`req -new -newkey rsa:2048 -nodes -keyout ${key} ${names}`);
  expect((await readCsr(csr)).domains).toEqual(['a.test', 'b.test']);
});

test('a CSR that was altered, or is none, is refused', async () => {
  const csr = buildCsr({ keyPem: await generateKey('ec256'), domains: ['a.test'] });
  const body = csr.split('-----')[2];
  const altered = csr.replace(body, btoa(atob(body).replaceAll('a.test', 'b.test')));
  await expect(readCsr(altered)).rejects.toEqual(withCode('csr-invalid'));
  await expect(readCsr('hello')).rejects.toEqual(withCode('csr-invalid'));
});

test('damaged DER is read or refused by name, and nothing else', async () => {
  const { raw } = new X509Certificate((await placeholder()).fullchainPem);
  const damage = fc.array(fc.tuple(fc.nat(300), fc.nat(255)), { minLength: 1, maxLength: 4 });
  const property = fc.property(damage, (changes) => {
    const der = Buffer.from(raw);
    for (const [at, byte] of changes) der[at] = byte;
    try {
      const fields = readFields(der);
      return [...alternativeNames(fields), ...crlUrls(fields)].every(
        (name) => !/\p{Cc}/u.test(name),
      );
    } catch (error) {
      return error.code === 'der-malformed';
    }
  });
  expect(() => fc.assert(property, { seed: 1, numRuns: 3000 })).not.toThrow();
});
