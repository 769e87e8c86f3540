import { createPrivateKey, type JsonWebKey } from 'node:crypto';
import { join } from 'node:path';
import * as v from 'valibot';
import { resolveServer } from '../../config/servers.js';
import { ifExists } from '../../system/files.js';
import { readFacts } from '../../x509/pair.js';
import type { Pair } from '../../x509/types.js';
import { hookOptions, readHookDirectories, type Hooks } from './certbot-hooks.js';
import {
  readText,
  type FoundCert,
  emailIn,
  namesIn,
  orListed,
  readJson,
  readPair,
  type Found,
  type FoundAccount,
  type ImportFlags,
} from './found.js';
import { parseCliIni, parseIni, type Ini } from './ini.js';

type Challenge = Pick<FoundCert, 'options' | 'credentials'>;
type Leave = (what: string) => void;
type Values = Map<string, string>;

/** The keys of a DNS plug-in's credentials file, and the variables that take their place. */
const VARIABLES: Record<string, string> = {
  dns_cloudflare_api_token: 'CF_DNS_API_TOKEN',
  dns_cloudflare_email: 'CF_API_EMAIL',
  dns_cloudflare_api_key: 'CF_API_KEY',
  dns_rfc2136_name: 'RFC2136_TSIG_KEY',
  dns_rfc2136_secret: 'RFC2136_TSIG_SECRET',
  dns_rfc2136_algorithm: 'RFC2136_TSIG_ALGORITHM',
};

/** certbot writes Python's `None` for a setting that has no value. */
function renewalParams(ini: Ini): Values {
  return new Map([...(ini.get('renewalparams') ?? [])].filter(([, value]) => value !== 'None'));
}

function hostPort(host: string, port: string): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

function dnsOptions(provider: string, params: Values): Challenge['options'] {
  const wait = params.get(`dns_${provider}_propagation_seconds`);
  return { dnsProvider: provider, dnsPropagationWait: wait && Number(wait) };
}

async function dnsChallenge(provider: string, params: Values, leave: Leave): Promise<Challenge> {
  const file = params.get(`dns_${provider}_credentials`) ?? '';
  const values = parseIni(await readText(file)).get('') ?? new Map<string, string>();
  const credentials: Record<string, string> = {};
  if (provider === 'rfc2136') {
    const server = values.get('dns_rfc2136_server');
    if (!server) throw new Error(`${file} has no dns_rfc2136_server`);
    credentials.RFC2136_NAMESERVER = hostPort(server, values.get('dns_rfc2136_port') ?? '53');
    // certbot's default, which is not lego's.
    credentials.RFC2136_TSIG_ALGORITHM = 'hmac-md5';
  }
  for (const [key, variable] of Object.entries(VARIABLES)) {
    const value = values.get(key);
    if (value !== undefined) credentials[variable] = value;
  }
  for (const key of values.keys()) {
    const isCarried = Object.hasOwn(VARIABLES, key) || /^dns_rfc2136_(server|port)$/.test(key);
    // A line that is no setting may be a secret that has lost its name.
    if (!isCarried)
      leave(`${/^dns_\w+$/.test(key) ? key : 'a line'} in ${file}: certkeep has no such setting`);
  }
  return { options: dnsOptions(provider, params), credentials };
}

function webrootChallenge(ini: Ini, params: Values, pair: Pair): Challenge {
  const fallback = params.get('webroot_path')?.split(',').findLast(Boolean)?.trim();
  const roots = readFacts(pair.fullchainPem).domains.map(
    (domain) => [domain, ini.get('webroot_map')?.get(domain) ?? fallback] as const,
  );
  const webroot = roots[0]?.[1];
  const others = roots.filter(([, root]) => root !== webroot);
  const perDomain = Object.fromEntries(others.map(([domain, root]) => [domain, { webroot: root }]));
  return { options: { webroot, perDomain: others.length > 0 ? perDomain : undefined } };
}

/** The options that prove names as a lineage's authenticator did. */
async function certbotChallenge(ini: Ini, pair: Pair, leave: Leave): Promise<Challenge> {
  const params = renewalParams(ini);
  const authenticator = params.get('authenticator') ?? 'none';
  switch (authenticator) {
    case 'webroot':
      return webrootChallenge(ini, params, pair);
    case 'standalone': {
      const address = params.get('http01_address') ?? '';
      return { options: { listenHTTP: hostPort(address, params.get('http01_port') ?? '80') } };
    }
    case 'dns-route53':
      return { options: dnsOptions('route53', params) };
    case 'dns-cloudflare':
    case 'dns-rfc2136':
      return dnsChallenge(authenticator.slice('dns-'.length), params, leave);
    default:
      throw new Error(`certkeep has nothing like the "${authenticator}" authenticator`);
  }
}

const Registration = v.object({
  uri: v.string(),
  body: v.nullish(v.object({ contact: v.nullish(v.array(v.string())) })),
});

async function readAccount(source: string, server: string, id: string): Promise<FoundAccount> {
  const { host, pathname } = new URL(server);
  const directory = join(source, 'accounts', host, pathname, id);
  const jwk = (await readJson(join(directory, 'private_key.json'))) as JsonWebKey;
  const registration = v.safeParse(Registration, await readJson(join(directory, 'regr.json')));
  if (!registration.success) throw new Error(`${directory}/regr.json names no account`);
  const key = createPrivateKey({ key: jwk, format: 'jwk' });
  return {
    keyPem: key.export({ type: 'pkcs8', format: 'pem' }).toString(),
    url: registration.output.uri,
    email: emailIn(registration.output.body?.contact),
  };
}

/** What to do in place of a setting that is not carried. */
const INSTEAD: Record<string, string> = {
  installer:
    'point that server at the new directory (see `certkeep snippet`), and set reloadServices',
  preferred_profile: 'set `profile` if the CA is sure to offer it',
  autorenew: 'certkeep renews every certificate in its config',
};

/** Settings that are carried, read from the pair, or say only where certbot kept its own files. */
const ACCOUNTED_FOR = new RegExp(
  `^(${`version archive_dir cert privkey chain fullchain renew_before_expiry account server authenticator
     config_dir work_dir logs_dir key_type rsa_key_size elliptic_curve reuse_key must_staple preferred_chain
     required_profile allow_subset_of_names webroot_path http01_(address|port) (pre|post|deploy|renew)_hook
     dns_\\w+_(credentials|propagation_seconds)`
    .split(/\s+/)
    .join('|')})$`,
);

const HOOK = /^(pre|post|deploy|renew)_hook$/;

/** What every lineage shares. */
interface Source {
  directory: string;
  flags: ImportFlags;
  /** From cli.ini, which overrides a renewal file. */
  globalHooks: Values;
  directoryHooks: Hooks;
  left: string[];
}

function daysIn(interval = ''): number | undefined {
  const [, count, unit] = /^(\d+)(?: *(day|week)s?)?$/.exec(interval) ?? [];
  return count === undefined ? undefined : Number(count) * (unit === 'week' ? 7 : 1);
}

function notCarried(ini: Ini, params: Values): string[] {
  const isDefault = ([key, value]: [string, string]): boolean =>
    value.toLowerCase() === (key === 'autorenew' ? 'true' : 'false');
  const lines = [...(ini.get('') ?? []), ...params]
    .filter((entry) => !ACCOUNTED_FOR.test(entry[0]) && !isDefault(entry))
    .map(
      ([key]) =>
        `${key}: ${Object.hasOwn(INSTEAD, key) ? INSTEAD[key] : 'certkeep has no such setting'}`,
    );
  const margin = ini.get('')?.get('renew_before_expiry');
  const isOdd = margin !== undefined && daysIn(margin) === undefined;
  return isOdd ? [...lines, 'renew_before_expiry: set validMinDays'] : lines;
}

function hooksOf(params: Values, { globalHooks, directoryHooks }: Source): Hooks {
  const own = (...keys: string[]): string[] =>
    [globalHooks, params]
      .flatMap((values) => keys.flatMap((key) => values.get(key) || []))
      .slice(0, 1);
  return {
    pre: [...directoryHooks.pre, ...own('pre_hook')],
    deploy: [...directoryHooks.deploy, ...own('deploy_hook', 'renew_hook')],
    post: [...directoryHooks.post, ...own('post_hook')],
  };
}

async function readLineage(source: Source, name: string): Promise<FoundCert> {
  const { directory, flags, left } = source;
  const leave = (what: string): void => void left.push(`${name}: ${what}`);
  const ini = parseIni(await readText(join(directory, 'renewal', `${name}.conf`)));
  const params = renewalParams(ini);
  const live = join(directory, 'live', name);
  const pair = await readPair(join(live, 'privkey.pem'), join(live, 'fullchain.pem'));
  const server = resolveServer(params.get('server') ?? 'letsencrypt');
  const reading = readAccount(directory, server, params.get('account') ?? '');
  const account = await orListed(left, `${name}: its account`, reading);
  notCarried(ini, params).forEach(leave);
  const challenge = await orListed(
    left,
    `${name}: its challenge`,
    certbotChallenge(ini, pair, leave),
  );
  const flag = (key: string) => params.get(key)?.toLowerCase() === 'true' || undefined;
  const options = {
    server,
    email: account?.email,
    ...challenge?.options,
    reuseKey: flag('reuse_key'),
    ocspMustStaple: flag('must_staple'),
    allowSubsetOfNames: flag('allow_subset_of_names'),
    preferredChain: params.get('preferred_chain'),
    profile: params.get('required_profile'),
    validMinDays: daysIn(ini.get('')?.get('renew_before_expiry')),
    ...hookOptions(hooksOf(params, source), { name, live, flags }, leave),
  };
  return { name, options, pair, account, credentials: challenge?.credentials };
}

async function readCliIni(directory: string, left: string[]) {
  const text = await orListed(left, 'cli.ini', ifExists(readText(join(directory, 'cli.ini'))));
  const values = parseCliIni(text ?? '');
  const runsDirectories = !/^(true|yes|on|1|)$/i.test(values.get('no_directory_hooks') ?? 'false');
  values.delete('no_directory_hooks');
  const others = [...values.keys()].filter((key) => !HOOK.test(key));
  if (others.length > 0) left.push(`cli.ini: ${others.join(', ')}: only its hooks are carried`);
  return { globalHooks: new Map([...values].filter(([key]) => HOOK.test(key))), runsDirectories };
}

export async function readCertbot(directory: string, flags: ImportFlags): Promise<Found> {
  const left: string[] = [];
  const { globalHooks, runsDirectories } = await readCliIni(directory, left);
  const directoryHooks = await readHookDirectories(directory, runsDirectories, left);
  const source = { directory, flags, globalHooks, directoryHooks, left };
  const certs: FoundCert[] = [];
  const files = await namesIn(join(directory, 'renewal'));
  for (const file of files.filter((name) => name.endsWith('.conf'))) {
    const name = file.slice(0, -'.conf'.length);
    const cert = await orListed(left, `${name} is left out`, readLineage(source, name));
    if (cert) certs.push(cert);
  }
  for (const name of await namesIn(join(directory, 'live'))) {
    if (name !== 'README' && !files.includes(`${name}.conf`))
      left.push(`${name} is left out: it has no renewal file`);
  }
  return { certs, left, acceptTerms: certs.some(({ account }) => account) };
}
