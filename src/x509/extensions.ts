import { createHash } from 'node:crypto';
import { childrenOf, expectTag, readElement, TAG } from './der.js';
import { bitString, element, octetString, oid, sequence, smallInteger, TRUE } from './der-write.js';
import { GENERAL_NAME, KEY_IDENTIFIER, OID } from './identifiers.js';
import { identifierType } from './names.js';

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
export function requestedExtensions(domains: string[], mustStaple?: boolean): Buffer[] {
  const names = plain(OID.subjectAltName, sequence(...domains.map(generalName)));
  return mustStaple ? [names, plain(OID.tlsFeature, MUST_STAPLE)] : [names];
}

export function extensionsFor(use: Use): Buffer[] {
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

export function keyIdentifiers(subjectKeyInfo: Buffer, issuerKeyInfo: Buffer): Buffer[] {
  return [
    plain(OID.subjectKeyId, octetString(keyIdentifier(subjectKeyInfo))),
    plain(OID.authorityKeyId, sequence(element(KEY_IDENTIFIER, keyIdentifier(issuerKeyInfo)))),
  ];
}
