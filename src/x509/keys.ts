import { createHash, createPrivateKey, createPublicKey, generateKeyPair } from 'node:crypto';
import type { KeyObject } from 'node:crypto';
import { promisify } from 'node:util';
import { CertkeepError } from '../system/errors.js';
import { memoize } from '../system/memo.js';
import { KEY_TYPES, type KeyType } from './types.js';

const generate = promisify(generateKeyPair);

/** Resolves with PKCS#8 PEM. */
export async function generateKey(type: KeyType): Promise<string> {
  const { privateKey } = type.startsWith('ec')
    ? await generate('ec', { namedCurve: `P-${type.slice(2)}` })
    : await generate('rsa', { modulusLength: Number(type.slice(3)) });
  return privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
}

// A job needs the same key many times. Without a passphrase, OpenSSL may ask the terminal for one.
const decodeKey = memoize(64, (key) => createPrivateKey({ key, passphrase: '' }));

export function readPrivateKey(keyPem: string): KeyObject {
  try {
    return decodeKey(keyPem);
  } catch (cause) {
    throw new CertkeepError('key-invalid', 'the private key cannot be read', {
      hint: 'It must be an RSA or EC key in PEM, with no passphrase.',
      cause,
    });
  }
}

export function publicKeyInfoOf(key: KeyObject): Buffer {
  return createPublicKey(key).export({ type: 'spki', format: 'der' });
}

/** With its members sorted, as RFC 7638 hashes them. */
export function publicJwk(key: KeyObject): object {
  const members = Object.entries(createPublicKey(key).export({ format: 'jwk' }));
  return Object.fromEntries(members.sort(([left], [right]) => (left < right ? -1 : 1)));
}

export function sha256Hex(data: Buffer | string): string {
  return createHash('sha256').update(data).digest('hex');
}

/** Equals the `keyId` of any certificate or CSR for this key. */
export function keyIdOf(keyPem: string): string {
  return sha256Hex(publicKeyInfoOf(readPrivateKey(keyPem)));
}

const CURVE_BITS: Record<string, number> = { prime256v1: 256, secp384r1: 384, secp521r1: 521 };

/** Undefined for a key that is not on a NIST curve. */
export function curveBitsOf(key: KeyObject): number | undefined {
  return CURVE_BITS[key.asymmetricKeyDetails?.namedCurve ?? ''];
}

export function keyTypeOf(key: KeyObject): KeyType | undefined {
  const bits = curveBitsOf(key) ?? key.asymmetricKeyDetails?.modulusLength ?? 0;
  return KEY_TYPES.find((type) => type === `${key.asymmetricKeyType ?? ''}${String(bits)}`);
}
