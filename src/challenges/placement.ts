// Where the TXT record for a challenge goes: through which CNAMEs, and into which zone.
import { isWithin } from '../dns/names.js';
import type { Resolver } from '../dns/query.js';
import { cnamesFrom, findZone, isWildcardCname } from '../dns/zones.js';
import type { Logger } from '../system/context.js';
import { CertkeepError, errnoOf, messageOf } from '../system/errors.js';

export interface Search {
  resolver: Resolver;
  /** The zones that may be written to, and the setting that lists them. Without it, any. */
  allowed: { zones: string[]; setting: string } | undefined;
  needsZone: boolean;
  followsCnames: boolean;
  /** Whether a wildcard CNAME's target may be written to, as a last resort. */
  triesWildcards: boolean;
  log: Logger;
}

export interface Place {
  name: string;
  /** Empty if the provider does not need it. */
  zone: string;
  /** Where the CA will find the value, if the provider is left to get it there from `name`. */
  seenAt?: string;
  /** The end of the chain, if the record stops short of it at a wildcard CNAME. */
  beyond?: string;
}

/** The name and those it leads to. A lookup may fail if nothing else depends on the resolver. */
async function cnameChain(name: string, search: Search): Promise<string[]> {
  const chain = [name];
  try {
    for await (const target of cnamesFrom(name, search.resolver)) chain.push(target);
  } catch (error) {
    search.resolver.signal.throwIfAborted();
    const isLookup = ['dns-lookup-failed', 'dns-unreachable'].includes(errnoOf(error) ?? '');
    const matters = !isLookup || (search.needsZone && !search.allowed);
    if (matters && search.followsCnames) throw error;
    search.log.debug(`taking ${chain.at(-1) ?? name} for no CNAME: ${messageOf(error)}`);
  }
  return chain;
}

/** The closest of the allowed zones. */
function zoneHolding(name: string, { allowed }: Search): string | undefined {
  return allowed?.zones
    .filter((zone) => isWithin(name, zone))
    .sort((a, b) => b.length - a.length)[0];
}

const isAllowed = (name: string, search: Search): boolean =>
  !search.allowed || zoneHolding(name, search) !== undefined;

/** A wildcard's CNAME is meant for web traffic, and a record of our own takes precedence over it. */
async function upToWildcard(chain: string[], search: Search): Promise<string[]> {
  for (const [hop, name] of chain.entries()) {
    const target = chain[hop + 1];
    if (target === undefined || !isAllowed(name, search)) continue;
    if (await isWildcardCname(name, target, search.resolver)) return chain.slice(0, hop + 1);
  }
  return chain;
}

export async function placeAt(name: string, search: Search): Promise<Place> {
  if (!search.needsZone) return { name, zone: '' };
  return { name, zone: zoneHolding(name, search) ?? (await findZone(name, search.resolver)) };
}

export async function locate(start: string, search: Search): Promise<Place> {
  const whole = await cnameChain(start, search);
  const meant = await upToWildcard(whole, search);
  const usable = search.followsCnames ? meant : [start];
  const name = usable.findLast((each) => isAllowed(each, search));
  if (name === undefined) {
    const { zones = [], setting = '' } = search.allowed ?? {};
    const cause = `${usable.at(-1) ?? start} is not in ${setting}, which is ${zones.join(', ')}`;
    throw new CertkeepError('dns-zone-mismatch', cause, {
      hint: `Correct ${setting}, or make ${start} a CNAME for a name in that zone.`,
    });
  }
  const place = await placeAt(name, search);
  if (!search.followsCnames) return { ...place, seenAt: meant.at(-1) ?? start };
  const beyond = whole.findLast((each) => isAllowed(each, search)) ?? name;
  return beyond === name || !search.triesWildcards ? place : { ...place, beyond };
}
