import { join } from 'node:path';
import { messageOf, printable } from '../system/errors.js';
import { normalizeName } from '../x509/names.js';
import type { Place } from '../yaml/problems.js';
import { CHALLENGE_KEYS, challengeOf, checkOneChallenge, inherit } from './challenges.js';
import { NO_ENTRIES, NO_ITEMS, resolveChallenges } from './challenges.js';
import type { Options } from './options.js';
import { OPTION_GROUPS, perDomainSchema, DEFAULTS, type CertOptions } from './schema.js';
import { resolveServer, SELF_SIGNED } from './servers.js';
import type { CertSettings, CaSettings, CopySettings } from './settings.js';

const unique = (items?: string[] | null): string[] => (items ? [...new Set(items)] : NO_ITEMS);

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
