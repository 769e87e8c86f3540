import { webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import { toPem } from './der.js';
import { sha256Hex } from './keys.js';
import { normalizeName } from './names.js';

// @peculiar/x509 is slow to load: reach this file by `await import()`.

/** RFC 7633. */
const MUST_STAPLE = '1.3.6.1.5.5.7.1.24';

export interface CsrFacts {
  /** The request alone: its file may also hold the key, which must never reach a CA. */
  pem: string;
  domains: string[];
  keyId: string;
  publicKeyInfo: Buffer;
  mustStaple: boolean;
}

/** Checks the CSR's signature. Its common name comes first among the names. */
export async function readCsr(pem: string): Promise<CsrFacts> {
  try {
    const body = /-----BEGIN (?:NEW )?CERTIFICATE REQUEST-----([^-]+)-----END/.exec(pem)?.[1];
    if (body === undefined) throw new Error('it has no CERTIFICATE REQUEST block');
    const der = Buffer.from(body, 'base64');
    const csr = new x509.Pkcs10CertificateRequest(new Uint8Array(der));
    if (!(await csr.verify(webcrypto as Crypto))) throw new Error('its signature is wrong');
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
      pem: toPem('CERTIFICATE REQUEST', der),
      domains: [...new Set(names)],
      keyId: sha256Hex(publicKeyInfo),
      publicKeyInfo,
      mustStaple: csr.getExtension(MUST_STAPLE) !== null,
    };
  } catch (cause) {
    const message = `the CSR cannot be used: ${printable(messageOf(cause), 200)}`;
    throw new CertkeepError('csr-invalid', message, {
      hint: 'Check it with `openssl req -verify -text -noout -in FILE`.',
      cause,
    });
  }
}
