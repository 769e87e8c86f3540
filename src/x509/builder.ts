import { randomBytes, sign, type KeyObject } from 'node:crypto';
import { CertkeepError } from '../system/errors.js';
import { TAG } from './der.js';
import { bitString, element, oid, sequence, set, smallInteger, time, toPem } from './der-write.js';
import { extensionsFor, keyIdentifiers, requestedExtensions, type Use } from './extensions.js';
import { readFields } from './fields.js';
import { OID } from './identifiers.js';
import { curveBitsOf, publicKeyInfoOf, readPrivateKey } from './keys.js';
import { identifierType } from './names.js';
import { readLeaf } from './pair.js';

// Written here because loading @peculiar/x509 takes as long as three requests to a CA, and every
// order needs a CSR. The tests read the results with that library and with OpenSSL.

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
