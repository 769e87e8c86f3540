import { execFileSync } from 'node:child_process';
import { generateKeyPairSync, webcrypto, X509Certificate } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as x509 from '@peculiar/x509';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DAY } from '../../src/system/time.js';
import { buildCertificate, buildCsr } from '../../src/x509/builder.js';
import { readCsr } from '../../src/x509/csr.js';
import { readElement, octetString } from '../../src/x509/der.js';
import { generateKey, keyIdOf, publicKeyInfoOf, readPrivateKey } from '../../src/x509/keys.js';
import { normalizeName } from '../../src/x509/names.js';
import { tempDir } from '../support/cli.js';

const validity = { notBefore: Date.now() - DAY, notAfter: Date.now() + DAY };
const pemOf = ({ privateKey }) => privateKey.export({ type: 'pkcs8', format: 'pem' });
const selfSigned = (keyPem, use) =>
  buildCertificate({ ...validity, commonName: 'test', use, signer: { keyPem } });

test.each([
  [0, '0400'],
  [127, '047f'],
  [128, '048180'],
  [255, '0481ff'],
  [256, '04820100'],
  [65_536, '0483010000'],
])('a length of %i is written in its shortest form', (length, head) => {
  const der = octetString(Buffer.alloc(length));
  expect(der.subarray(0, der.length - length).toString('hex')).toBe(head);
  expect(readElement(der).content).toHaveLength(length);
});

test.each(['ec256', 'ec384', 'ec521', 'rsa2048'])(
  'another library verifies what an %s key signs',
  async (type) => {
    const keyPem = await generateKey(type);
    const domains = ['a.test'];
    expect(await readCsr(buildCsr({ keyPem, domains }))).toMatchObject({
      domains,
      keyId: keyIdOf(keyPem),
      mustStaple: false,
    });
    const certificate = new x509.X509Certificate(selfSigned(keyPem, { domains }));
    expect(await certificate.verify({}, webcrypto)).toBe(true);
  },
);

test('a key that cannot sign here is refused by name', () => {
  const keyPem = pemOf(generateKeyPairSync('ed25519'));
  expect(() => buildCsr({ keyPem, domains: ['a.test'] })).toThrow(
    expect.objectContaining({ code: 'key-invalid' }),
  );
});

test('a CSR holds 1,000 names, and no common name if none fits', async () => {
  const domains = Array.from({ length: 1000 }, (_, index) => `${'a'.repeat(60)}.n${index}.test`);
  const csr = buildCsr({ keyPem: await generateKey('ec256'), domains });
  const text = execFileSync('openssl', ['req', '-verify', '-noout', '-text'], {
    input: csr,
    encoding: 'utf8',
    stdio: 'pipe',
  });
  expect(text).toMatch(/Subject: *\n/);
  expect(text.match(/(?<=DNS:)[\w.]+/g)).toEqual(domains);
});

test('OpenSSL finds any address in a certificate made for it', async () => {
  const keyPem = await generateKey('ec256');
  const property = fc.property(fc.oneof(fc.ipV4(), fc.ipV6()), (text) => {
    const address = normalizeName(text);
    const leaf = new X509Certificate(selfSigned(keyPem, { domains: [address] }));
    return leaf.checkIP(address) === address;
  });
  expect(() => fc.assert(property, { seed: 1, numRuns: 300 })).not.toThrow();
});

test("a chain of three passes OpenSSL's strict checks for a server", async () => {
  const cwd = tempDir();
  let signer;
  for (const [name, use] of [
    ['root', { pathLength: 1 }],
    ['middle', { pathLength: 0 }],
    ['leaf', { domains: ['a.test'] }],
  ]) {
    const keyPem = await generateKey('ec256');
    const publicKeyInfo = publicKeyInfoOf(readPrivateKey(keyPem));
    const options = { ...validity, commonName: name, use, publicKeyInfo };
    const certificatePem = buildCertificate({ ...options, signer: signer ?? { keyPem } });
    writeFileSync(join(cwd, name), certificatePem);
    signer = { keyPem, certificatePem };
  }
  const checks = '-x509_strict -purpose sslserver -verify_hostname a.test';
  const args = `verify ${checks} -CAfile root -untrusted middle leaf`.split(' ');
  expect(execFileSync('openssl', args, { cwd, encoding: 'utf8' })).toBe('leaf: OK\n');
});
