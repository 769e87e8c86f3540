import { createPublicKey, randomBytes, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import { curveBitsOf, readPrivateKey, sha256Hex } from './keys.js';
import { identifierType, normalizeName } from './names.js';

// Everything that needs @peculiar/x509. It is slow to load: reach this file by `await import()`.

const crypto = webcrypto as Crypto;
const MAX_COMMON_NAME = 64;
/** RFC 7633: the TLS feature `status_request`. */
const MUST_STAPLE = { oid: '1.3.6.1.5.5.7.1.24', value: Uint8Array.of(0x30, 3, 2, 1, 5) };

async function signerFor(keyPem: string) {
  const key = readPrivateKey(keyPem);
  const bits = curveBitsOf(key);
  const algorithm = bits
    ? {
        name: 'ECDSA',
        namedCurve: `P-${String(bits)}`,
        hash: `SHA-${String(Math.min(bits, 512))}`,
      }
    : { name: 'RSASSA-PKCS1-v1_5', hash: 'SHA-256' };
  // A JWK bypasses OpenSSL's slow DER decoders.
  const privateJwk = key.export({ format: 'jwk' });
  const publicJwk = createPublicKey(key).export({ format: 'jwk' });
  const keys = {
    privateKey: await crypto.subtle.importKey('jwk', privateJwk, algorithm, false, ['sign']),
    publicKey: await crypto.subtle.importKey('jwk', publicJwk, algorithm, true, ['verify']),
  };
  return { algorithm, keys };
}

function namesExtension(domains: string[]): x509.Extension {
  const names = domains.map((value) => ({ type: identifierType(value), value }));
  return new x509.SubjectAlternativeNameExtension(names);
}

function stapleExtensions(mustStaple: boolean | undefined): x509.Extension[] {
  return mustStaple ? [new x509.Extension(MUST_STAPLE.oid, false, MUST_STAPLE.value)] : [];
}

/** CAs refuse a common name that is an address or longer than X.520 allows. */
export function commonNameFor(domains: string[]): string | undefined {
  return domains.find((name) => identifierType(name) === 'dns' && name.length <= MAX_COMMON_NAME);
}

export interface CsrOptions {
  keyPem: string;
  domains: string[];
  mustStaple?: boolean | undefined;
}

export async function buildCsr({ keyPem, domains, mustStaple }: CsrOptions): Promise<string> {
  const { algorithm, keys } = await signerFor(keyPem);
  const commonName = commonNameFor(domains);
  const csr = await x509.Pkcs10CertificateRequestGenerator.create(
    {
      name: commonName === undefined ? [] : [{ CN: [commonName] }],
      keys,
      signingAlgorithm: algorithm,
      extensions: [namesExtension(domains), ...stapleExtensions(mustStaple)],
    },
    crypto,
  );
  return `${csr.toString('pem')}\n`;
}

export interface CsrFacts {
  domains: string[];
  keyId: string;
  publicKeyInfo: Buffer;
  mustStaple: boolean;
}

export async function parseCsr(pem: string): Promise<CsrFacts> {
  try {
    const body = /-----BEGIN (?:NEW )?CERTIFICATE REQUEST-----([^-]+)-----END/.exec(pem)?.[1];
    if (body === undefined) throw new Error('it has no CERTIFICATE REQUEST block');
    const csr = new x509.Pkcs10CertificateRequest(new Uint8Array(Buffer.from(body, 'base64')));
    if (!(await csr.verify(crypto))) throw new Error('its signature is wrong');
    const alternatives = csr.extensions
      .filter((extension) => extension instanceof x509.SubjectAlternativeNameExtension)
      .flatMap((extension) => extension.names.items)
      .filter(({ type }) => type === 'dns' || type === 'ip')
      .map(({ value }) => value);
    // A CA adds the common name to the alternative names.
    const names = [...csr.subjectName.getField('CN'), ...alternatives].map(normalizeName);
    if (names.length === 0) throw new Error('it holds no name');
    const publicKeyInfo = Buffer.from(csr.publicKey.rawData);
    return {
      domains: [...new Set(names)],
      keyId: sha256Hex(publicKeyInfo),
      publicKeyInfo,
      mustStaple: csr.getExtension(MUST_STAPLE.oid) !== null,
    };
  } catch (cause) {
    const message = `the CSR cannot be used: ${printable(messageOf(cause), 200)}`;
    throw new CertkeepError('csr-invalid', message, {
      hint: 'Check it with `openssl req -verify -text -noout -in FILE`.',
      cause,
    });
  }
}

export interface CertificateOptions {
  commonName: string;
  /** A server's names, or how many CAs may stand below this CA. */
  use: { domains: string[]; mustStaple?: boolean } | { pathLength: number };
  publicKeyInfo: Buffer;
  notBefore: number;
  notAfter: number;
  /** Without `certificatePem`, the result is self-signed. */
  signer: { keyPem: string; certificatePem?: string };
}

function extensionsFor(use: CertificateOptions['use']): x509.Extension[] {
  const { digitalSignature, keyCertSign, cRLSign } = x509.KeyUsageFlags;
  if ('pathLength' in use) {
    return [
      new x509.BasicConstraintsExtension(true, use.pathLength, true),
      new x509.KeyUsagesExtension(keyCertSign | cRLSign, true),
    ];
  }
  const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
  return [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(digitalSignature, true),
    new x509.ExtendedKeyUsageExtension([serverAuth, clientAuth]),
    namesExtension(use.domains),
    ...stapleExtensions(use.mustStaple),
  ];
}

export async function buildCertificate(options: CertificateOptions): Promise<string> {
  const { algorithm, keys } = await signerFor(options.signer.keyPem);
  const publicKey = new x509.PublicKey(new Uint8Array(options.publicKeyInfo));
  const subject = new x509.Name([{ CN: [options.commonName] }]);
  const { certificatePem } = options.signer;
  const certificate = await x509.X509CertificateGenerator.create(
    {
      // The first byte keeps the number positive and its length fixed.
      serialNumber: `4c${randomBytes(15).toString('hex')}`,
      subject,
      issuer: certificatePem ? new x509.X509Certificate(certificatePem).subjectName : subject,
      notBefore: new Date(options.notBefore),
      notAfter: new Date(options.notAfter),
      publicKey,
      signingKey: keys.privateKey,
      signingAlgorithm: algorithm,
      extensions: [
        ...extensionsFor(options.use),
        await x509.SubjectKeyIdentifierExtension.create(publicKey, false, crypto),
        await x509.AuthorityKeyIdentifierExtension.create(keys.publicKey, false, crypto),
      ],
    },
    crypto,
  );
  return `${certificate.toString('pem')}\n`;
}
