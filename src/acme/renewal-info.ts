import type { Context } from '../system/context.js';
import { printable } from '../system/errors.js';
import { DAY, HOUR, MINUTE } from '../system/time.js';
import { authorityKeyId, readFields } from '../x509/fields.js';
import { readLeaf } from '../x509/pair.js';
import type { Connection } from './connection.js';
import type { Issuer } from './issuer.js';
import { parseJson, parseMessage, RenewalInfoSchema } from './messages.js';
import { isObjection, retryAtOf } from './problems.js';

/** RFC 9773 section 4.1. Undefined for a certificate that no CA can know by such an id. */
export function certificateId(fullchainPem: string): string | undefined {
  const fields = readFields(readLeaf(fullchainPem).raw);
  const keyId = authorityKeyId(fields);
  if (!keyId || fields.issuer.equals(fields.subject)) return undefined;
  return `${keyId.toString('base64url')}.${fields.serial.toString('base64url')}`;
}

export async function fetchRenewalWindow(
  connection: Connection,
  fullchainPem: string,
  context: Context,
): ReturnType<Issuer['renewalWindow']> {
  const { renewalInfo } = await connection.directory(context);
  const id = certificateId(fullchainPem);
  if (renewalInfo === undefined || id === undefined) return undefined;
  const url = `${renewalInfo.replace(/\/$/, '')}/${id}`;
  try {
    const response = await connection.persist(() => connection.send('GET', url, context), context);
    const info = parseMessage(RenewalInfoSchema, parseJson(response.body), 'renewal information');
    const now = context.clock.now();
    const asked = retryAtOf(response, now) ?? now + 6 * HOUR;
    return {
      ...info.suggestedWindow,
      // Section 4.3.2: neither hammer the CA nor go deaf to it.
      nextCheckAt: Math.min(Math.max(asked, now + MINUTE), now + DAY),
      explanationUrl: info.explanationURL && printable(info.explanationURL),
    };
  } catch (error) {
    if (!isObjection(error)) throw error;
    context.log.debug(`no renewal information: ${error.message}`);
    return 'unknown';
  }
}
