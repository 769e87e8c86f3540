import { createHash, randomBytes, sign, type KeyObject } from 'node:crypto';
import { CertkeepError } from '../system/errors.js';
import {
  childrenOf,
  expectTag,
  readElement,
  TAG,
  bitString,
  element,
  octetString,
  oid,
  sequence,
  smallInteger,
  TRUE,
  GENERAL_NAME,
  KEY_IDENTIFIER,
  OID,
  set,
  time,
  toPem,
} from './der.js';
import { readFields } from './fields.js';
import { curveBitsOf, publicKeyInfoOf, readPrivateKey } from './keys.js';
import { identifierType } from './names.js';
import { readLeaf } from './pair.js';

// The extensions of RFC 5280 section 4.2 that certkeep writes.

/** A server's names, how many CAs may stand below a CA, or the answer to TLS-ALPN-01. */
export type Use =
  | { domains: string[]; mustStaple?: boolean | undefined }
  | { pathLength: number }
  | { domain: string; acmeDigest: Buffer };

const DIGITAL_SIGNATURE = bitString(Uint8Array.of(0x80), 7);
const SIGNS_CERTIFICATES_AND_CRLS = bitString(Uint8Array.of(0x06), 1);
/** RFC 7633: the TLS feature `status_request`. */
const MUST_STAPLE = sequence(smallInteger(5));

const plain = (id: string, value: Buffer): Buffer => sequence(oid(id), octetString(value));
const critical = (id: string, value: Buffer): Buffer => sequence(oid(id), TRUE, octetString(value));

/** Of an address as `normalizeName` spells it, which never mixes the two notations. */
function addressBytes(address: string): Buffer {
  if (!address.includes(':')) return Buffer.from(address.split('.').map(Number));
  const [head = '', tail = ''] = address.split('::').map((half) => {
    const groups = half.split(':').filter(Boolean);
    return groups.map((group) => group.padStart(4, '0')).join('');
  });
  return Buffer.from(head + tail.padStart(32 - head.length, '0'), 'hex');
}

function generalName(name: string): Buffer {
  return identifierType(name) === 'ip'
    ? element(GENERAL_NAME.ip, addressBytes(name))
    : element(GENERAL_NAME.dns, Buffer.from(name));
}

/** What a CSR asks for. */
function requestedExtensions(domains: string[], mustStaple?: boolean): Buffer[] {
  const names = plain(OID.subjectAltName, sequence(...domains.map(generalName)));
  return mustStaple ? [names, plain(OID.tlsFeature, MUST_STAPLE)] : [names];
}

function extensionsFor(use: Use): Buffer[] {
  if ('pathLength' in use) {
    return [
      critical(OID.basicConstraints, sequence(TRUE, smallInteger(use.pathLength))),
      critical(OID.keyUsage, SIGNS_CERTIFICATES_AND_CRLS),
    ];
  }
  // RFC 8737 section 3.
  if ('acmeDigest' in use) {
    const answer = critical(OID.acmeIdentifier, octetString(use.acmeDigest));
    return [...requestedExtensions([use.domain]), answer];
  }
  return [
    critical(OID.basicConstraints, sequence()),
    critical(OID.keyUsage, DIGITAL_SIGNATURE),
    plain(OID.extendedKeyUsage, sequence(oid(OID.serverAuth), oid(OID.clientAuth))),
    ...requestedExtensions(use.domains, use.mustStaple),
  ];
}

/** The first method of section 4.2.1.2. */
function keyIdentifier(publicKeyInfo: Buffer): Buffer {
  const { content } = expectTag(childrenOf(readElement(publicKeyInfo))[1], TAG.bitString);
  return createHash('sha1').update(content.subarray(1)).digest();
}

function keyIdentifiers(subjectKeyInfo: Buffer, issuerKeyInfo: Buffer): Buffer[] {
  return [
    plain(OID.subjectKeyId, octetString(keyIdentifier(subjectKeyInfo))),
    plain(OID.authorityKeyId, sequence(element(KEY_IDENTIFIER, keyIdentifier(issuerKeyInfo)))),
  ];
}

// Every order needs a CSR and @peculiar/x509 is slow to load, so the DER is written here. The tests
// read the results with that library and with OpenSSL.

const MAX_COMMON_NAME = 64;
const X509_V3 = element(TAG.context0, smallInteger(2));

/** RFC 5758 section 3.2 and RFC 4055 section 5. */
function algorithmFor(key: KeyObject): { hash: string; identifier: Buffer } {
  const ecdsa = (hash: string, id: string) => ({ hash, identifier: sequence(oid(id)) });
  const curveBits = curveBitsOf(key);
  if (curveBits === 256) return ecdsa('sha256', OID.ecdsaWithSha256);
  if (curveBits === 384) return ecdsa('sha384', OID.ecdsaWithSha384);
  if (curveBits === 521) return ecdsa('sha512', OID.ecdsaWithSha512);
  if (key.asymmetricKeyType === 'rsa') {
    return { hash: 'sha256', identifier: sequence(oid(OID.rsaWithSha256), element(TAG.null)) };
  }
  throw new CertkeepError('key-invalid', 'the private key is of a kind that cannot sign here', {
    hint: 'It must be an RSA key, or an EC key on P-256, P-384 or P-521.',
  });
}

function signed(content: Buffer, key: KeyObject): Buffer {
  const { hash, identifier } = algorithmFor(key);
  return sequence(content, identifier, bitString(sign(hash, content, key)));
}

function nameOf(commonName: string | undefined): Buffer {
  if (commonName === undefined) return sequence();
  const value = element(TAG.utf8String, Buffer.from(commonName));
  return sequence(set(sequence(oid(OID.commonName), value)));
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

/** RFC 2986 section 4. */
export function buildCsr({ keyPem, domains, mustStaple }: CsrOptions): string {
  const key = readPrivateKey(keyPem);
  const extensions = sequence(...requestedExtensions(domains, mustStaple));
  const request = sequence(
    smallInteger(0),
    nameOf(commonNameFor(domains)),
    publicKeyInfoOf(key),
    element(TAG.context0, sequence(oid(OID.extensionRequest), set(extensions))),
  );
  return toPem('CERTIFICATE REQUEST', signed(request, key));
}

export interface CertificateOptions {
  commonName: string;
  use: Use;
  /** The signer's own by default. */
  publicKeyInfo?: Buffer;
  notBefore: number;
  notAfter: number;
  /** Without `certificatePem`, the result is self-signed. */
  signer: { keyPem: string; certificatePem?: string };
}

/** RFC 5280 section 4.1. */
export function buildCertificate(options: CertificateOptions): string {
  const { keyPem, certificatePem } = options.signer;
  const key = readPrivateKey(keyPem);
  const signerKeyInfo = publicKeyInfoOf(key);
  const { publicKeyInfo = signerKeyInfo } = options;
  const subject = nameOf(options.commonName);
  const extensions = [
    ...extensionsFor(options.use),
    ...keyIdentifiers(publicKeyInfo, signerKeyInfo),
  ];
  const certificate = sequence(
    X509_V3,
    // The first byte keeps the serial number positive and its length fixed.
    element(TAG.integer, Uint8Array.of(0x4c), randomBytes(15)),
    algorithmFor(key).identifier,
    certificatePem ? readFields(readLeaf(certificatePem).raw).subject : subject,
    sequence(time(options.notBefore), time(options.notAfter)),
    subject,
    publicKeyInfo,
    element(TAG.context3, sequence(...extensions)),
  );
  return toPem('CERTIFICATE', signed(certificate, key));
}
