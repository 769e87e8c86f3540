import { readFileSync } from 'node:fs';
import type { CertSettings } from '../config/settings.js';
import { digestOf } from '../state/digests.js';

function csrText(file: string): string | undefined {
  try {
    return readFileSync(file, 'utf8').replace(/\s/g, '');
  } catch {
    // The job reports a CSR that cannot be read.
    return undefined;
  }
}

/** Covers the settings whose change calls for a new certificate. Paths may differ between hosts. */
export function settingsDigest(cert: CertSettings): string {
  const subject = cert.csr ? csrText(cert.csr.file) : [cert.domains.toSorted(), cert.keyType];
  return digestOf(subject, cert.ca.server, cert.profile);
}
