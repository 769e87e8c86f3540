import { createHash, sign } from 'node:crypto';
import { curveBitsOf, publicJwk, readPrivateKey } from '../x509/keys.js';

const encode = (value: unknown): string => Buffer.from(JSON.stringify(value)).toString('base64url');

export function thumbprintOf(keyPem: string): string {
  const jwk = JSON.stringify(publicJwk(readPrivateKey(keyPem)));
  return createHash('sha256').update(jwk).digest('base64url');
}

/** A request that carries its key in place of an account URL (RFC 8555 section 6.2). */
export function signWithKey(keyPem: string, url: string, nonce: string, content: object): string {
  const key = readPrivateKey(keyPem);
  const curveBits = curveBitsOf(key);
  const hashBits = String(Math.min(curveBits ?? 256, 512));
  const alg = `${curveBits ? 'ES' : 'RS'}${hashBits}`;
  const header = encode({ alg, jwk: publicJwk(key), nonce, url });
  const payload = encode(content);
  const signature = sign(`sha${hashBits}`, Buffer.from(`${header}.${payload}`), {
    key,
    dsaEncoding: 'ieee-p1363',
  });
  return JSON.stringify({ protected: header, payload, signature: signature.toString('base64url') });
}
