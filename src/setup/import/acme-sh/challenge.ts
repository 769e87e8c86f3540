// How acme.sh proved a certificate's names, and the credentials that it kept for that.
import { existsSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { isAbsolute, join } from 'node:path';
import { findHook, usualHomes } from '../../../../providers/acme-sh/installation.js';
import { HOOK_PREFIX, isHookName } from '../../../../providers/acme-sh/names.js';
import { readText, type FoundCert } from '../found.js';
import type { Conf } from './conf.js';

export interface Confs {
  source: string;
  account: Conf;
  cert: Conf;
  /** Lists what is not carried over for this certificate. */
  leave: (what: string) => void;
}

/** acme.sh's own settings for curl, which bear on its hooks too. */
const CURL_SETTING = /^(CA_BUNDLE|CA_PATH|HTTPS_INSECURE|ACME_USE_\w+)$/;

/** acme.sh has a list with an item for each name, whose last item serves the rest. */
function itemAt(list: string | undefined, index: number): string {
  return (
    (list ?? '')
      .split(',')
      .slice(0, index + 1)
      .findLast(Boolean) ?? ''
  );
}

function optionsFor(mode: string, cert: Conf): Record<string, string> {
  const listener = (port: string): string => {
    const host = itemAt(cert.take('Le_LocalAddress'), 0);
    return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
  };
  if (mode === 'no') return { listenHTTP: listener(cert.take('Le_HTTPPort') ?? '80') };
  if (mode === 'alpn') return { listenTLS: listener(cert.take('Le_TLSPort') ?? '443') };
  if (isHookName(mode) && mode !== 'dns_persist') return { dnsProvider: HOOK_PREFIX + mode };
  if (isAbsolute(mode)) return { webroot: mode };
  throw new Error(`certkeep has nothing like the mode "${mode}"`);
}

/** What this hook reads of what acme.sh saved. The certificate's own values come last, and win. */
async function credentialsOf(hook: string, { source, account, cert, leave }: Confs) {
  const homes = [source, process.env.ACME_SH_HOME ?? [], ...usualHomes()].flat();
  const home = homes.find((each) => existsSync(join(each, 'acme.sh')) && findHook(each, hook));
  const file = findHook(home ?? source, hook);
  if (home === undefined) leave(`the hook ${hook}: install acme.sh with it, or set ACME_SH_HOME`);
  const words = file === undefined ? undefined : new Set((await readText(file)).match(/\w+/g));
  const credentials: Record<string, string> = {};
  for (const conf of [account, cert]) {
    const isSaved = (key: string): number => Number(key.startsWith('SAVED_'));
    // Given both, a hook prefers NAME to SAVED_NAME.
    for (const key of [...conf.values.keys()].sort((a, b) => isSaved(b) - isSaved(a))) {
      const name = key.replace(/^SAVED_/, '');
      const isOwn = /^(Le_|ACCOUNT_|LOG_|USER_|CERT_HOME$)/.test(name);
      const isRead = words ? words.has(name) && !isOwn : name !== key;
      if (isRead || CURL_SETTING.test(name)) credentials[name] = conf.take(key) ?? '';
    }
  }
  if (home !== undefined && home !== usualHomes()[0]) credentials.ACME_SH_HOME = home;
  return credentials;
}

function dnsOptions({ cert, leave }: Confs): FoundCert['options'] {
  const alias = cert
    .take('Le_ChallengeAlias')
    ?.split(',')
    .find((item) => item && item !== 'no');
  if (alias) leave(`its alias ${alias}: certkeep follows the CNAME that leads there by itself`);
  const seconds = Number(cert.take('Le_DNSSleep'));
  // With --dnssleep, acme.sh waits and checks nothing.
  return seconds >= 0 ? { dnsPropagationCheck: false, dnsPropagationWait: seconds } : {};
}

export async function challengeOf(
  domains: string[],
  confs: Confs,
): Promise<Pick<FoundCert, 'options' | 'credentials'>> {
  const list = confs.cert.take('Le_Webroot');
  const modes = domains.map((domain, index) => ({ domain, mode: itemAt(list, index) }));
  const first = itemAt(list, 0);
  const others = modes
    .filter(({ mode }) => mode !== first)
    .map(({ domain, mode }) => [domain, optionsFor(mode, confs.cert)] as const);
  const options = {
    ...optionsFor(first, confs.cert),
    perDomain: others.length > 0 ? Object.fromEntries(others) : undefined,
  };
  const hooks = new Set(modes.map(({ mode }) => mode).filter(isHookName));
  if (hooks.size === 0) return { options };
  const credentials: Record<string, string> = {};
  for (const hook of hooks) Object.assign(credentials, await credentialsOf(hook, confs));
  return { options: { ...options, ...dnsOptions(confs) }, credentials };
}
