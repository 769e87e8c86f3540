import { isIPv4, isIPv6 } from 'node:net';
import { domainToASCII } from 'node:url';
import { CertkeepError, printable } from '../system/errors.js';

/** Node 24 cannot read back `xn--xn--`, so it is refused on every version. */
const LABEL = /^(?!-|xn--xn--)[a-z0-9_-]{1,63}(?<!-)$/;
/** A name that the URL parser, which is slow for thousands of them, would leave as it is. */
const AS_SPELT = /^(?:\*\.)?(?:[a-z\d][a-z\d-]{0,62}(?<!-)\.)+[a-z]{1,63}$/;

function invalid(text: string, reason: string): CertkeepError {
  return new CertkeepError('name-invalid', `"${printable(text, 80)}" ${reason}`, {
    hint: 'Write a name such as www.example.com or *.example.com, or an IP address.',
  });
}

/** The one spelling of a name: lower-case ASCII with no final dot, or RFC 5952 for IPv6. */
export function normalizeName(text: string): string {
  if (text.length <= 253 && !text.includes('xn--') && AS_SPELT.test(text)) return text;
  const name = text.trim();
  if (isIPv4(name)) return name;
  const address = name.replace(/^\[(.*)\]$/, '$1');
  if (address.includes(':') && isIPv6(address)) {
    if (address.includes('%')) throw invalid(text, 'has a zone, which a certificate cannot hold');
    return new URL(`http://[${address}]`).hostname.slice(1, -1);
  }
  const prefix = name.startsWith('*.') ? '*.' : '';
  const host = name.slice(prefix.length);
  if (host.includes('*')) throw invalid(text, 'may have * only as its whole first label');
  // The URL parser would drop or decode these, and so accept another name than was written.
  if (/[\s/\\:@?#%]/.test(host)) throw invalid(text, 'is not a bare host name');
  const ascii = domainToASCII(host).replace(/\.$/, '');
  const labels = ascii.split('.');
  if (!labels.every((label) => LABEL.test(label)) || /^\d+$/.test(labels.at(-1) ?? '')) {
    throw invalid(text, 'is neither a valid DNS name nor an IP address');
  }
  if (prefix.length + ascii.length > 253) throw invalid(text, 'is longer than 253 characters');
  return prefix + ascii;
}

/** For names that others wrote: one that is not valid still has to be compared and shown. */
export function normalizeForeignName(text: string): string {
  try {
    return normalizeName(text);
  } catch {
    return printable(text, 253).toLowerCase();
  }
}

/** Order and repeats do not count. */
export function sameNames(left: string[], right: string[]): boolean {
  const names = new Set(left);
  return names.size === new Set(right).size && right.every((name) => names.has(name));
}

/** As ACME (RFC 8738) and subject alternative names tell them apart. */
export function identifierType(name: string): 'dns' | 'ip' {
  // Node's IPv6 pattern is slow to compile, so only a name with a colon is tried against it.
  return isIPv4(name) || (name.includes(':') && isIPv6(name)) ? 'ip' : 'dns';
}
