import type { CaSettings } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';

/** The external account binding (RFC 8555 section 7.3.4), if the settings have one. */
export async function readBinding({ eab }: CaSettings, context: Context) {
  if (!eab) return undefined;
  const { readSecret } = await import('../secrets/secrets.js');
  const hmacKey = (await readSecret(eab.hmacKeyFile, context)).trim();
  if (!/^[\w+/-]+={0,2}$/.test(hmacKey)) {
    throw new CertkeepError('eab-refused', `${eab.hmacKeyFile} does not hold a base64url key`, {
      hint: 'Put the HMAC key in that file as the CA gave it, and nothing else.',
    });
  }
  return { kid: eab.kid, hmacKey };
}
