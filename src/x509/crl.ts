import { verify, type X509Certificate } from 'node:crypto';
import { CertkeepError } from '../system/errors.js';
import { childrenOf, eachChild, expectTag, isTime, readElement } from './der.js';
import { readExtensions, readOid, readTime, TAG, type Element } from './der.js';
import { readFields } from './fields.js';

/** Signature algorithm to digest. Ed25519 has none of its own. */
const DIGESTS = new Map([
  ['2a864886f70d01010b', 'sha256'],
  ['2a864886f70d01010c', 'sha384'],
  ['2a864886f70d01010d', 'sha512'],
  ['2a8648ce3d040302', 'sha256'],
  ['2a8648ce3d040303', 'sha384'],
  ['2a8648ce3d040304', 'sha512'],
  ['2b6570', null],
]);
const ISSUING_DISTRIBUTION_POINT = '551d1c';
const INDIRECT_CRL = 0x84;

export interface Crl {
  thisUpdate: number;
  nextUpdate: number | undefined;
  /** One at a time, each as the content of its DER integer. */
  serials: Iterable<Buffer>;
}

function unusable(fault: string): CertkeepError {
  return new CertkeepError('crl-unusable', `the CRL ${fault}`, {
    hint: 'It is fetched again in a day. If this lasts, tell the CA.',
  });
}

function checkSignature(signed: Element, trailer: Element[], issuer: X509Certificate): void {
  const digest = DIGESTS.get(readOid(childrenOf(expectTag(trailer[0], TAG.sequence))[0]));
  if (digest === undefined) throw unusable('has an unsupported signature algorithm');
  const signature = expectTag(trailer[1], TAG.bitString).content.subarray(1);
  let isGenuine: boolean;
  try {
    isGenuine = verify(digest, signed.bytes, issuer.publicKey, signature);
  } catch {
    isGenuine = false;
  }
  if (!isGenuine) throw unusable("is not signed by the certificate's issuer");
}

/** Delta and indirect CRLs list serials that do not mean "this issuer has revoked it". */
function checkExtensions(wrapper: Element | undefined): void {
  for (const [oid, { critical, value }] of readExtensions(
    wrapper && readElement(wrapper.content),
  )) {
    const isUnderstood =
      oid === ISSUING_DISTRIBUTION_POINT
        ? childrenOf(readElement(value)).every(({ tag }) => tag !== INDIRECT_CRL)
        : !critical;
    if (!isUnderstood) throw unusable('is of a kind that certkeep does not read');
  }
}

function* serialsOf(entries: Element): Generator<Buffer> {
  for (const entry of eachChild(entries)) {
    yield expectTag(readElement(entry.content), TAG.integer).content;
  }
}

function derOf(data: Buffer): Buffer {
  if (data[0] === TAG.sequence) return data;
  const header = '-----BEGIN X509 CRL-----';
  const start = data.indexOf(header);
  const end = data.indexOf('-----END', start);
  if (start < 0 || end < 0) throw unusable('is neither DER nor PEM');
  return Buffer.from(data.toString('latin1', start + header.length, end), 'base64');
}

/** RFC 5280 section 5.1. Nothing in it is believed before its signature is checked. */
export function readCrl(data: Buffer, issuer: X509Certificate): Crl {
  const [first, ...trailer] = childrenOf(readElement(derOf(data)));
  const signed = expectTag(first, TAG.sequence);
  checkSignature(signed, trailer, issuer);
  const parts = childrenOf(signed);
  if (parts[0]?.tag === TAG.integer) parts.shift();
  const [, issuerName, thisUpdate, ...optional] = parts;
  if (!issuerName?.bytes.equals(readFields(issuer.raw).subject)) {
    throw unusable('names another issuer');
  }
  checkExtensions(optional.find(({ tag }) => tag === TAG.context0));
  const entries = optional.find(({ tag }) => tag === TAG.sequence);
  return {
    thisUpdate: readTime(thisUpdate),
    nextUpdate: isTime(optional[0]) ? readTime(optional[0]) : undefined,
    serials: entries ? serialsOf(entries) : [],
  };
}
