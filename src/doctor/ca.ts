import { readAccount } from '../acme/account-store.js';
import { readBinding } from '../acme/binding.js';
import type { DirectoryReply } from '../acme/connection.js';
import type { CertSettings } from '../config/settings.js';
import { lookUpCaa, type CaaRecord, type Resolver } from '../dns/query.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable } from '../system/errors.js';
import { formatDuration, MINUTE } from '../system/time.js';

/** TSIG and most signed APIs allow five minutes. */
const CLOCK_TOLERANCE = 2 * MINUTE;

const CAA_TAGS = 'issue issuewild iodef issuemail issuevmc contactemail contactphone'.split(' ');

export function checkOffer(cert: CertSettings, { meta }: DirectoryReply): string {
  const profiles = Object.keys(meta?.profiles ?? {});
  if (cert.profile !== undefined && !profiles.includes(cert.profile)) {
    throw new CertkeepError('profile-unknown', `the CA has no profile "${cert.profile}"`, {
      hint: `Correct or remove \`profile\`. It offers: ${printable(profiles.join(', ')) || 'none'}.`,
    });
  }
  return `${cert.ca.server} answers`;
}

/** From the account's record: asking the CA would take a signed request. */
export async function checkAccount(
  { name, ca }: CertSettings,
  { meta }: DirectoryReply,
  store: Store,
  context: Context,
) {
  const stored = await readAccount(store, ca);
  if (typeof stored === 'object' && stored.deactivated) {
    throw new CertkeepError('account-deactivated', 'the account at this CA is deactivated', {
      hint: `Run \`certkeep regenerate --account ${name}\` to register a new one.`,
    });
  }
  if (typeof stored === 'object' && stored.url) return `the account is ${stored.url}`;
  const binding = await readBinding(ca, context);
  if (!meta?.externalAccountRequired || binding) return 'the next order registers an account';
  throw new CertkeepError('eab-required', 'this CA registers no account without `eab`', {
    hint: 'Get a key identifier and an HMAC key from the CA, and set `eab`.',
  });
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

/** RFC 8659 section 4.2, and RFC 8657 section 4 for the methods. */
function readGrant({ value }: CaaRecord): { issuer: string; methods: string[] | undefined } {
  const [issuer = '', ...parameters] = value.toLowerCase().replace(/\s/g, '').split(';');
  const methods = parameters.find((each) => each.startsWith('validationmethods='));
  return { issuer, methods: methods?.split('=')[1]?.split(',') };
}

/** `identities` are the CA's names in CAA records, and `method` is the challenge's type. */
export async function checkCaa(
  domain: string,
  { identities, method }: { identities: string[]; method: string | undefined },
  resolver: Resolver,
) {
  const wildcard = domain.startsWith('*.');
  const found = await relevantCaa(wildcard ? domain.slice(2) : domain, resolver);
  const { owner = '', records = [] } = found ?? {};
  const unknown = records.find(({ critical, tag }) => critical && !CAA_TAGS.includes(tag));
  if (unknown) {
    const message = `the critical CAA tag "${printable(unknown.tag)}" at ${owner} stops every CA`;
    throw new CertkeepError('caa-forbids', message, { hint: 'Remove that record, or its flag.' });
  }
  const tag = wildcard && records.some((r) => r.tag === 'issuewild') ? 'issuewild' : 'issue';
  const grants = records.filter((record) => record.tag === tag).map(readGrant);
  if (grants.length === 0) return `no CAA record limits ${domain}`;
  const ours = grants.filter(({ issuer }) => identities.some((id) => id.toLowerCase() === issuer));
  if (ours.some(({ methods }) => !method || !methods || methods.includes(method))) {
    return `CAA at ${owner} allows this CA for ${domain}`;
  }
  if (ours.length > 0) {
    throw new CertkeepError('caa-forbids', `CAA at ${owner} rules out ${method} for ${domain}`, {
      hint: "Add it to that record's validationmethods, or choose another challenge.",
    });
  }
  const only = printable(grants.flatMap(({ issuer }) => issuer || []).join(', '));
  const message = `CAA at ${owner} allows ${only ? `only ${only}` : 'no CA'} for ${domain}`;
  const [identity] = identities;
  if (only && identity === undefined) {
    const hint = "This CA's name in CAA records is not known: check that it is among those.";
    return { result: 'warning' as const, message, hint };
  }
  throw new CertkeepError('caa-forbids', message, {
    hint: `Add the record: ${owner}. CAA 0 ${tag} "${printable(identity ?? "the CA's name")}"`,
  });
}
