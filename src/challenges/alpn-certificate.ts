import { KeyObject, webcrypto } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';
import * as x509 from '@peculiar/x509';
import { DAY } from '../system/time.js';
import { identifierType } from '../x509/names.js';
import { digestOf } from './method.js';
import type { Challenge } from './solver.js';

const ACME_IDENTIFIER = '1.3.6.1.5.5.7.1.31';
const OCTET_STRING = 0x04;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

/** RFC 8737 section 3: self-signed, for this name alone, with the digest in a critical extension. */
export async function alpnContextFor(challenge: Challenge, now: number): Promise<SecureContext> {
  const { domain } = challenge;
  const digest = digestOf(challenge);
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.createSelfSigned(
    {
      name: 'CN=certkeep challenge',
      notBefore: new Date(now - DAY),
      notAfter: new Date(now + DAY),
      keys,
      signingAlgorithm: ALGORITHM,
      extensions: [
        new x509.SubjectAlternativeNameExtension([{ type: identifierType(domain), value: domain }]),
        new x509.Extension(ACME_IDENTIFIER, true, Uint8Array.of(OCTET_STRING, 32, ...digest)),
      ],
    },
    webcrypto as Crypto,
  );
  return createSecureContext({
    key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }),
    cert: certificate.toString('pem'),
    minVersion: 'TLSv1.2',
  });
}
