// scripts/swaps.js puts this in place of acme-client's crypto module, which loads
// @peculiar/x509. These are the parts that its client calls.
import { publicJwk, readPrivateKey } from '../../x509/keys.js';
import { issuerNameOf, readCertificate, splitChain } from '../../x509/pair.js';

type Pem = Buffer | string;

export const getJwk = (keyPem: Pem): object => publicJwk(readPrivateKey(String(keyPem)));

export const splitPemChain = (pem: Pem): string[] => splitChain(String(pem));

/** Of the first block. Text may stand before it, as `openssl req -text` writes. */
export function getPemBodyAsB64u(pem: Pem): string {
  const body = /-----BEGIN [A-Z ]+-----([^-]+)-----END/.exec(String(pem))?.[1];
  if (body === undefined) throw new Error('there is no PEM block');
  return Buffer.from(body, 'base64').toString('base64url');
}

export function readCertificateInfo(pem: Pem): { issuer: { commonName: string } } {
  return { issuer: { commonName: issuerNameOf(readCertificate(String(pem))) } };
}
