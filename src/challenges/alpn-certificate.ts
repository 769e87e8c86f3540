import { createSecureContext, type SecureContext } from 'node:tls';
import { DAY } from '../system/time.js';
import { buildCertificate } from '../x509/builder.js';
import { generateKey } from '../x509/keys.js';
import { digestOf } from './method.js';
import type { Challenge } from './solver.js';

/** RFC 8737 section 3: self-signed, for this name alone, with the digest in a critical extension. */
export async function alpnContextFor(challenge: Challenge, now: number): Promise<SecureContext> {
  const keyPem = await generateKey('ec256');
  const cert = buildCertificate({
    commonName: 'certkeep challenge',
    use: { domain: challenge.domain, acmeDigest: digestOf(challenge) },
    notBefore: now - DAY,
    notAfter: now + DAY,
    signer: { keyPem },
  });
  return createSecureContext({ key: keyPem, cert, minVersion: 'TLSv1.2' });
}
