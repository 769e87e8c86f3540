import type { DirectoryReply } from '../../acme/connection.js';
import type { CertSettings } from '../../config/settings.js';
import { lookUpCaa, type CaaRecord, type Resolver } from '../../dns/query.js';
import { CertkeepError, printable } from '../../system/errors.js';
import { formatDuration, MINUTE } from '../../system/time.js';

/** TSIG and most signed APIs allow five minutes. */
const CLOCK_TOLERANCE = 2 * MINUTE;

const CAA_TAGS = ['issue', 'issuewild', 'iodef', 'issuemail', 'contactemail', 'contactphone'];

export function checkOffer(cert: CertSettings, { meta }: DirectoryReply): string {
  const profiles = Object.keys(meta?.profiles ?? {});
  if (cert.profile !== undefined && !profiles.includes(cert.profile)) {
    throw new CertkeepError('profile-unknown', `the CA has no profile "${cert.profile}"`, {
      hint: `Correct or remove \`profile\`. It offers: ${printable(profiles.join(', ')) || 'none'}.`,
    });
  }
  const binding = meta?.externalAccountRequired && !cert.ca.eab;
  return `${cert.ca.server} answers${binding ? '; a new account there needs `eab`' : ''}`;
}

export function checkClock(caTime: number, now: number): string {
  const offset = now - caTime;
  if (Math.abs(offset) <= CLOCK_TOLERANCE) return "this host's clock agrees with the CA's";
  const side = offset > 0 ? 'ahead of' : 'behind';
  const message = `this host's clock is ${formatDuration(Math.abs(offset))} ${side} the CA's`;
  throw new CertkeepError('clock-wrong', message, { hint: 'Set the clock, and turn on NTP.' });
}

/** RFC 8659 section 3: the first records on the way up the tree decide. */
async function relevantCaa(name: string, resolver: Resolver) {
  const labels = name.split('.');
  for (let start = 0; start < labels.length; start++) {
    const owner = labels.slice(start).join('.');
    const records = await lookUpCaa(owner, resolver).catch((error: unknown): CaaRecord[] => {
      // A server that is the authority for one zone alone refuses the names above it.
      if (start > 0 && error instanceof CertkeepError && /REFUSED/.test(error.message)) return [];
      throw error;
    });
    if (records.length > 0) return { owner, records };
  }
  return undefined;
}

export async function checkCaa(domain: string, identities: string[], resolver: Resolver) {
  const wildcard = domain.startsWith('*.');
  const found = await relevantCaa(wildcard ? domain.slice(2) : domain, resolver);
  const { owner = '', records = [] } = found ?? {};
  const unknown = records.find(({ critical, tag }) => critical && !CAA_TAGS.includes(tag));
  if (unknown) {
    const message = `the critical CAA tag "${printable(unknown.tag)}" at ${owner} stops every CA`;
    throw new CertkeepError('caa-forbids', message, { hint: 'Remove that record, or its flag.' });
  }
  const tag = wildcard && records.some((r) => r.tag === 'issuewild') ? 'issuewild' : 'issue';
  const allowed = records
    .filter((record) => record.tag === tag)
    .map(({ value }) => (value.split(';')[0] ?? '').trim().toLowerCase());
  if (allowed.length === 0) return `no CAA record limits ${domain}`;
  if (identities.some((each) => allowed.includes(each.toLowerCase()))) {
    return `CAA at ${owner} allows this CA for ${domain}`;
  }
  const only = printable(allowed.filter(Boolean).join(', '));
  const message = `CAA at ${owner} allows ${only ? `only ${only}` : 'no CA'} for ${domain}`;
  const [identity] = identities;
  if (only && identity === undefined) {
    const hint = 'This CA does not publish its CAA name: check that it is among those.';
    return { result: 'warning' as const, message, hint };
  }
  throw new CertkeepError('caa-forbids', message, {
    hint: `Add the record: ${owner}. CAA 0 ${tag} "${printable(identity ?? "the CA's name")}"`,
  });
}
