import { createPrivateKey } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { toPem } from '../../src/x509/der.js';
import { generateKey, readPrivateKey } from '../../src/x509/keys.js';

const PKCS8 = { type: 'pkcs8', format: 'der' };

function outcomeOf(read, pem) {
  try {
    return read(pem).export(PKCS8).toString('hex');
  } catch {
    return 'refused';
  }
}

test('a P-256 key is read as OpenSSL reads it, in any form', async () => {
  const pem = await generateKey('ec256');
  const sec1 = createPrivateKey(pem).export({ type: 'sec1', format: 'pem' });
  for (const form of [pem, sec1, pem.trim(), pem.replaceAll('\n', '\r\n')]) {
    expect(readPrivateKey(form).export({ ...PKCS8, format: 'pem' })).toBe(pem);
  }
});

test('no damaged key is taken for one that OpenSSL would refuse or read otherwise', async () => {
  const whole = createPrivateKey(await generateKey('ec256')).export(PKCS8);
  const damage = fc.tuple(fc.nat(whole.length - 1), fc.integer({ min: 1, max: 255 }));
  const property = fc.property(damage, ([at, bits]) => {
    const der = Buffer.from(whole);
    der[at] ^= bits;
    const pem = toPem('PRIVATE KEY', der);
    return ['refused', outcomeOf(createPrivateKey, pem)].includes(outcomeOf(readPrivateKey, pem));
  });
  expect(() => fc.assert(property, { seed: 1, numRuns: 500 })).not.toThrow();
});
