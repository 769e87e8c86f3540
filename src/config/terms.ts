import { UsageError } from '../system/errors.js';
import { SELF_SIGNED } from './servers.js';
import type { CertSettings, Config } from './settings.js';

/** RFC 8555 section 7.3: a client must not agree to a CA's terms by default. */
export function requireTerms(config: Config, certs: readonly CertSettings[]): void {
  const cert = certs.find(({ ca }) => ca.server !== SELF_SIGNED);
  if (config.acceptTerms || !cert) return;
  throw new UsageError(
    'terms-not-accepted',
    `the terms of service of ${new URL(cert.ca.server).host} have not been accepted`,
    { hint: `Read the CA's terms, then set "acceptTerms: true" in ${config.file}.` },
  );
}
