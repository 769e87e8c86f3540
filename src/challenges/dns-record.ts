import { digestOf } from './method.js';
import type { Challenge } from './solver.js';

/** RFC 8555 section 8.4. A wildcard shares the name of its parent. */
export function dnsRecordOf(challenge: Challenge): { domain: string; name: string; value: string } {
  const domain = challenge.domain.replace(/^\*\./, '');
  const value = digestOf(challenge).toString('base64url');
  return { domain, name: `_acme-challenge.${domain}`, value };
}
