import { join } from 'node:path';
import { messageOf, printable } from '../system/errors.js';
import { normalizeName } from '../x509/names.js';
import { CHALLENGE_KEYS, checkOneChallenge, inherit, resolveChallenges } from './challenges.js';
import { MAX_NAMES } from './limits.js';
import type { Options } from './options.js';
import type { Place } from './problems.js';
import { DEFAULTS } from './schema.js';
import type { CertOptions } from './schema.js';
import { resolveServer, SELF_SIGNED } from './servers.js';
import type { CaSettings, CertSettings, CopySettings } from './settings.js';

/** Leaves room within a file name's 255 bytes for the suffixes of state and temporary files. */
const MAX_NAME_BYTES = 200;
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

function noteCoveredNames(domains: Set<string>, place: Place): void {
  for (const name of domains) {
    const wildcard = name.replace(/^[^.]+/, '*');
    if (wildcard === name || !domains.has(wildcard)) continue;
    place.note(`${wildcard} already covers ${name}; Let's Encrypt refuses an order with both`);
  }
}

function resolveCa(options: CertOptions): CaSettings {
  return {
    server: options.server ?? DEFAULT_SERVER,
    serverCaFile: options.serverCaFile ?? undefined,
    email: options.email ?? undefined,
    eab: options.eab ?? undefined,
  };
}

function resolveCopies(options: CertOptions, place: Place): CopySettings[] {
  return (options.copies ?? []).map((copy, index) => {
    if (copy.passwordFile && copy.content !== 'pkcs12') {
      place.at('copies', index, 'passwordFile').error('passwordFile needs "content: pkcs12"');
    }
    return {
      path: copy.path,
      content: copy.content,
      owner: copy.owner ?? undefined,
      group: copy.group ?? undefined,
      mode: copy.mode ?? DEFAULT_COPY_MODE,
      passwordFile: copy.passwordFile ?? undefined,
      restartServices: [...new Set(copy.restartServices)],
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

export function resolveCert(
  name: string,
  own: Options<CertOptions>,
  defaults: Options<CertOptions>,
  stateDir: string,
): CertSettings {
  const { place } = own;
  const inherits = own.values.inheritDefaults ?? DEFAULTS.inheritDefaults;
  const options = inherits ? inherit(defaults.values, own.values) : own.values;
  checkOneChallenge(own.values, place);

  const names = new Set([...mainName(name, own), ...(options.extraDomainNames ?? [])]);
  const domains = [...names];
  if (names.size > MAX_NAMES) place.error('a certificate is limited to 1,000 names');
  const ca = resolveCa(options);
  if (ca.server !== SELF_SIGNED) noteCoveredNames(names, place);
  // What follows from an option that has been refused already is not worth a second error.
  const isUndecided =
    own.invalid.some((key) => DECIDES_CHALLENGE.has(key) || /domain/i.test(key)) ||
    (inherits && defaults.invalid.some((key) => DECIDES_CHALLENGE.has(key)));
  const skipsChallenges = ca.server === SELF_SIGNED || isUndecided || names.size > MAX_NAMES;

  return {
    name,
    directory: join(stateDir, name),
    domains,
    csr: resolveCsr(own),
    ca,
    profile: options.profile ?? undefined,
    preferredChain: options.preferredChain ?? undefined,
    keyType: options.keyType ?? DEFAULTS.keyType,
    reuseKey: options.reuseKey ?? DEFAULTS.reuseKey,
    ocspMustStaple: options.ocspMustStaple ?? DEFAULTS.ocspMustStaple,
    validMinDays: options.validMinDays ?? undefined,
    renewWindow: options.renewWindow ?? undefined,
    ...(skipsChallenges ? { perDomain: {} } : resolveChallenges(options, domains, place)),
    resolvers: options.dnsResolver ?? [],
    owner: options.owner ?? undefined,
    group: options.group ?? undefined,
    readers: options.readers ?? [],
    copies: resolveCopies(options, own.values.copies ? place : defaults.place),
    postRun: options.postRun?.trim() ? options.postRun : undefined,
    reloadServices: [...new Set(options.reloadServices)],
    reloadCommand: options.reloadCommand ?? DEFAULTS.reloadCommand,
    restartCommand: options.restartCommand ?? DEFAULTS.restartCommand,
    hookTimeoutSeconds: options.hookTimeout ?? DEFAULTS.hookTimeout,
    verifyTimeoutSeconds: options.verifyTimeout ?? DEFAULTS.verifyTimeout,
    verify: options.verify ?? [],
  };
}
