// Which challenge proves each of a certificate's names.
import { domainToASCII } from 'node:url';
import { messageOf } from '../system/errors.js';
import { identifierType, normalizeName } from '../x509/names.js';
import type { Place } from '../yaml/problems.js';
import { challengeOptions, DEFAULTS, type CertOptions, type ChallengeOptions } from './schema.js';
import type { CertSettings, ChallengeSettings, DnsSettings } from './settings.js';

export const CHALLENGE_KEYS = Object.keys(challengeOptions) as (keyof typeof challengeOptions)[];
const NO_CHALLENGE = Object.fromEntries(CHALLENGE_KEYS.map((key) => [key, null]));

/** For every list and table that is empty: thousands of settings stay in memory, and none changes. */
export const [NO_ITEMS, NO_ENTRIES]: [never[], Record<string, never>] = [[], {}];

export function checkOneChallenge(options: ChallengeOptions, place: Place): void {
  const chosen = CHALLENGE_KEYS.filter((key) => options[key]);
  if (chosen[1]) place.at(chosen[1]).error(`choose one challenge, not ${chosen.join(' and ')}`);
}

/** `null` clears an inherited value, and a challenge of one's own replaces an inherited one. */
export function inherit<T extends ChallengeOptions>(inherited: T, own: T): T {
  const replaces = CHALLENGE_KEYS.some((key) => own[key]);
  return Object.assign({}, inherited, replaces ? NO_CHALLENGE : {}, own);
}

function dnsSettings(options: ChallengeOptions): DnsSettings {
  const zone = options.dnsZone?.replace(/\.$/, '');
  return {
    environmentFile: options.environmentFile ?? undefined,
    credentialFiles: options.credentialFiles ?? NO_ENTRIES,
    resolvers: options.dnsResolver ?? NO_ITEMS,
    zone: zone ? domainToASCII(zone) || zone : undefined,
    propagationCheck: options.dnsPropagationCheck ?? DEFAULTS.dnsPropagationCheck,
    recursivePropagationCheck:
      options.dnsRecursivePropagationCheck ?? DEFAULTS.dnsRecursivePropagationCheck,
    propagationServers: options.dnsPropagationServers ?? NO_ITEMS,
    propagationWaitSeconds: options.dnsPropagationWait ?? undefined,
  };
}

export function challengeOf(options: ChallengeOptions): ChallengeSettings | undefined {
  const { webroot, listenHTTP, listenTLS, listenDNS, dnsProvider } = options;
  if (webroot) return { kind: 'webroot', path: webroot };
  if (listenHTTP) return { kind: 'listenHTTP', address: listenHTTP };
  if (listenTLS) return { kind: 'listenTLS', address: listenTLS };
  if (listenDNS) return { kind: 'listenDNS', address: listenDNS, dns: dnsSettings(options) };
  if (dnsProvider) return { kind: 'dnsProvider', provider: dnsProvider, dns: dnsSettings(options) };
  return undefined;
}

function resolvePerDomain(options: CertOptions, domains: string[], place: Place) {
  const perDomain = new Map<string, ChallengeSettings>();
  for (const [written, own] of Object.entries(options.perDomain ?? {})) {
    const at = place.at('perDomain').at(written);
    checkOneChallenge(own, at);
    const challenge = challengeOf(inherit<ChallengeOptions>(options, own));
    try {
      const name = normalizeName(written);
      if (perDomain.has(name)) at.error(`perDomain: ${name} is given twice`);
      else if (!options.csr && !domains.includes(name)) {
        at.error(`perDomain: ${name} is not one of this certificate's names`);
      } else if (challenge) perDomain.set(name, challenge);
      else at.error(`perDomain: ${name} has no challenge`);
    } catch (error) {
      at.error(`perDomain: ${messageOf(error)}`);
    }
  }
  return perDomain;
}

function unfitFor(name: string, challenge: ChallengeSettings): string | undefined {
  // CAs prove a wildcard only by DNS, and RFC 8738 section 7 rules DNS out for an address.
  if (name.startsWith('*.') && !('dns' in challenge)) {
    return `the wildcard ${name} needs dnsProvider or listenDNS, not ${challenge.kind}`;
  }
  if ('dns' in challenge && identifierType(name) === 'ip') {
    return `the address ${name} needs webroot, listenHTTP or listenTLS: set one under perDomain`;
  }
  return undefined;
}

export function resolveChallenges(
  options: CertOptions,
  challenge: ChallengeSettings | undefined,
  domains: string[],
  place: Place,
): Pick<CertSettings, 'challenge' | 'perDomain'> {
  const perDomain = resolvePerDomain(options, domains, place);
  // A CSR's names are not known until the job reads it.
  const isNeeded = options.csr
    ? challenge !== undefined || perDomain.size === 0
    : domains.some((name) => !perDomain.has(name));
  if (isNeeded && !challenge) {
    place.error(`no challenge is chosen: set one of ${CHALLENGE_KEYS.join(', ')}`, 'no-challenge');
  }
  for (const name of options.csr ? perDomain.keys() : domains) {
    const used = perDomain.get(name) ?? challenge;
    const unfit = used && unfitFor(name, used);
    if (unfit) place.error(unfit);
  }
  return {
    challenge: isNeeded ? challenge : undefined,
    perDomain: perDomain.size > 0 ? Object.fromEntries(perDomain) : NO_ENTRIES,
  };
}
