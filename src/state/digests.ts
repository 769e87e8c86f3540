import { createHash } from 'node:crypto';
import type { CertSettings } from '../config/settings.js';

export function digestOf(...values: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(values)).digest('hex').slice(0, 32);
}

/** A CA's `Retry-After` binds for as long as this stays the same. */
export function namesDigest(cert: CertSettings): string {
  return digestOf(cert.ca.server, cert.domains.toSorted());
}

/** An interrupted order can be resumed for as long as this stays the same. */
export function orderDigest(cert: CertSettings): string {
  return digestOf(namesDigest(cert), cert.keyType, cert.profile, cert.ocspMustStaple, cert.csr);
}
