import { join } from 'node:path';
import { domainToASCII } from 'node:url';
import { messageOf, printable } from '../system/errors.js';
import { identifierType, normalizeName } from '../x509/names.js';
import type { Place } from '../yaml/problems.js';
import type { Options } from './options.js';
import {
  challengeOptions,
  OPTION_GROUPS,
  perDomainSchema,
  DEFAULTS,
  type CertOptions,
  type ChallengeOptions,
} from './schema.js';
import { resolveServer, SELF_SIGNED } from './servers.js';
import type {
  CertSettings,
  ChallengeSettings,
  DnsSettings,
  CaSettings,
  CopySettings,
} from './settings.js';

export const CHALLENGE_KEYS = Object.keys(challengeOptions) as (keyof typeof challengeOptions)[];
const NO_CHALLENGE = Object.fromEntries(CHALLENGE_KEYS.map((key) => [key, null]));

/** For every list and table that is empty: thousands of settings stay in memory, and none changes. */
const [NO_ITEMS, NO_ENTRIES]: [never[], Record<string, never>] = [[], {}];

const unique = (items?: string[] | null): string[] => (items ? [...new Set(items)] : NO_ITEMS);

export function checkOneChallenge(options: ChallengeOptions, place: Place): void {
  const chosen = CHALLENGE_KEYS.filter((key) => options[key]);
  if (chosen[1]) place.at(chosen[1]).error(`choose one challenge, not ${chosen.join(' and ')}`);
}

/** `null` clears an inherited value, and a challenge of one's own replaces an inherited one. */
function inherit<T extends ChallengeOptions>(inherited: T, own: T): T {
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

function challengeOf(options: ChallengeOptions): ChallengeSettings | undefined {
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

function resolveChallenges(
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
    place.error(`no challenge is chosen: set one of ${CHALLENGE_KEYS.join(', ')}`);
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

/** Leaves room within a file name's 255 bytes for the suffixes of state and temporary files. */
const MAX_NAME_BYTES = 200;
const MAX_NAMES = 1000;
const DEFAULT_COPY_MODE = 0o400;
const DEFAULT_SERVER = resolveServer(DEFAULTS.server);
const DECIDES_CHALLENGE = new Set<string>([...CHALLENGE_KEYS, 'perDomain', 'server', 'csr']);

/** A certificate's name becomes a directory, a word in shell scripts and a label in metrics. */
export function certNameFault(name: string): string | undefined {
  if (name.startsWith('*.')) {
    const parent = printable(name.slice(2), 80);
    return `a certificate's name cannot hold "*": call it ${parent}, and set domain: "*.${parent}"`;
  }
  if (Buffer.byteLength(name) > MAX_NAME_BYTES) {
    return `a certificate's name is limited to ${MAX_NAME_BYTES} bytes: shorten it, and set domain`;
  }
  if (/^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_.@+-]*$/u.test(name)) return undefined;
  return (
    `"${printable(name, 80)}" cannot name a certificate's directory: ` +
    'use letters, digits and "_.@+-", start with a letter, a digit or "_", and set domain'
  );
}

function mainName(name: string, { values, invalid, place }: Options<CertOptions>): string[] {
  if (values.domain) return [values.domain];
  try {
    return [normalizeName(name)];
  } catch (error) {
    if (!values.csr && !invalid.includes('domain') && !certNameFault(name)) {
      place.error(`${messageOf(error)}: set domain, if that is only the certificate's name`);
    }
    return [];
  }
}

function noteCoveredNames(names: string[], place: Place): void {
  if (!names.some((name) => name.startsWith('*'))) return;
  const domains = new Set(names);
  for (const name of domains) {
    const wildcard = name.replace(/^[^.]+/, '*');
    if (wildcard === name || !domains.has(wildcard)) continue;
    place.note(`${wildcard} already covers ${name}; Let's Encrypt refuses an order with both`);
  }
}

function noteUnsafeHook({ owner, postRun }: CertOptions, place: Place): void {
  if (!owner || owner === 'root' || !/(setfacl|chmod|chown|chgrp) .*\*\.pem/.test(postRun ?? ''))
    return;
  if (/setpriv|runuser/.test(postRun ?? '')) return;
  place.note(
    `postRun follows any link that ${printable(owner)} names *.pem; see "Letting a service read the key" in docs/services.md`,
  );
}

function resolveCa(options: CertOptions): CaSettings {
  return {
    server: options.server ?? DEFAULT_SERVER,
    serverCaFile: options.serverCaFile ?? undefined,
    email: options.email ?? undefined,
    eab: options.eab ?? undefined,
  };
}

/** A certificate's own `server` may well be among the fallbacks that it inherits. */
function resolveFallback(options: CertOptions): CertSettings['fallback'] {
  const { server } = resolveCa(options);
  if (!options.fallback || server === SELF_SIGNED) return undefined;
  const fallback = options.fallback
    .filter((one, at, all) => all.findIndex((other) => other.server === one.server) === at)
    .filter((one) => one.server !== server)
    .map((one) => ({
      ca: resolveCa({ email: options.email, ...one }),
      profile: one.profile ?? undefined,
      preferredChain: one.preferredChain ?? undefined,
    }));
  return fallback.length > 0 ? fallback : undefined;
}

function resolveCopies(options: CertOptions, place: Place): CopySettings[] {
  if (!options.copies) return NO_ITEMS;
  return options.copies.map((copy, index) => {
    if (copy.passwordFile && copy.content !== 'pkcs12') {
      place.at('copies').at(index).at('passwordFile').error('passwordFile needs "content: pkcs12"');
    }
    return {
      path: copy.path,
      content: copy.content,
      owner: copy.owner ?? undefined,
      group: copy.group ?? undefined,
      mode: copy.mode ?? DEFAULT_COPY_MODE,
      passwordFile: copy.passwordFile ?? undefined,
      restartServices: unique(copy.restartServices),
    };
  });
}

function resolveCsr({ values, invalid, place }: Options<CertOptions>): CertSettings['csr'] {
  const { csr, csrKey } = values;
  if (csr && csrKey) return { file: csr, keyFile: csrKey };
  if (csr && !invalid.includes('csrKey')) place.at('csr').error('csr needs csrKey beside it');
  if (csrKey && !invalid.includes('csr')) place.at('csrKey').error('csrKey needs csr beside it');
  return undefined;
}

/** What is resolved once, for all certificates that leave it as `defaults` has it. */
export function sharedBy(defaults: Options<CertOptions>, stateDir: string) {
  const { values } = defaults;
  return {
    defaults,
    parent: join(stateDir, '/'),
    ca: resolveCa(values),
    fallback: resolveFallback(values),
    challenge: challengeOf(values),
  };
}

export function resolveCert(
  name: string,
  own: Options<CertOptions>,
  shared: ReturnType<typeof sharedBy>,
): CertSettings {
  const { defaults } = shared;
  const { place } = own;
  const inherits = own.values.inheritDefaults ?? DEFAULTS.inheritDefaults;
  const options = inherits ? inherit(defaults.values, own.values) : own.values;
  checkOneChallenge(own.values, place);

  const written = Object.keys(own.values);
  const inheritsAll = (group: object): boolean => inherits && !written.some((key) => key in group);

  const domains = unique(mainName(name, own).concat(options.extraDomainNames ?? NO_ITEMS));
  if (domains.length > MAX_NAMES) place.error('a certificate is limited to 1,000 names');
  const ca = inheritsAll(OPTION_GROUPS.CA) ? shared.ca : resolveCa(options);
  if (ca.server !== SELF_SIGNED) noteCoveredNames(domains, place);
  noteUnsafeHook(options, place);
  // What follows from an option that has been refused already is not worth a second error.
  const isUndecided =
    own.invalid.some((key) => DECIDES_CHALLENGE.has(key) || /domain/i.test(key)) ||
    (inherits && defaults.invalid.some((key) => DECIDES_CHALLENGE.has(key)));
  const skipsChallenges = ca.server === SELF_SIGNED || isUndecided || domains.length > MAX_NAMES;
  const chosen = inheritsAll(perDomainSchema.entries) ? shared.challenge : challengeOf(options);
  const { challenge, perDomain } = skipsChallenges
    ? { challenge: undefined, perDomain: NO_ENTRIES }
    : resolveChallenges(options, chosen, domains, place);

  return {
    name,
    directory: shared.parent + name,
    domains,
    csr: resolveCsr(own),
    ca,
    profile: options.profile ?? undefined,
    preferredChain: options.preferredChain ?? undefined,
    fallback: inheritsAll(OPTION_GROUPS.CA) ? shared.fallback : resolveFallback(options),
    allowSubsetOfNames: options.allowSubsetOfNames === true || undefined,
    keyType: options.keyType ?? DEFAULTS.keyType,
    reuseKey: options.reuseKey ?? DEFAULTS.reuseKey,
    ocspMustStaple: options.ocspMustStaple ?? DEFAULTS.ocspMustStaple,
    validMinDays: options.validMinDays ?? undefined,
    renewWindow: options.renewWindow ?? undefined,
    rehearse: options.rehearse ?? DEFAULTS.rehearse,
    challenge,
    perDomain,
    resolvers: options.dnsResolver ?? NO_ITEMS,
    owner: options.owner ?? undefined,
    group: options.group ?? undefined,
    readers: options.readers ?? NO_ITEMS,
    copies: resolveCopies(options, own.values.copies ? place : defaults.place),
    preOrder: options.preOrder?.trim() ? options.preOrder : undefined,
    postOrder: options.postOrder?.trim() ? options.postOrder : undefined,
    postRun: options.postRun?.trim() ? options.postRun : undefined,
    reloadServices: unique(options.reloadServices),
    reloadCommand: options.reloadCommand ?? DEFAULTS.reloadCommand,
    restartCommand: options.restartCommand ?? DEFAULTS.restartCommand,
    hookTimeoutSeconds: options.hookTimeout ?? DEFAULTS.hookTimeout,
    verifyTimeoutSeconds: options.verifyTimeout ?? DEFAULTS.verifyTimeout,
    verify: options.verify ?? NO_ITEMS,
  };
}
