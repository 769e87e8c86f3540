import { createPrivateKey, type JsonWebKey } from 'node:crypto';
import { join } from 'node:path';
import * as v from 'valibot';
import { resolveServer } from '../../config/servers.js';
import { readFacts } from '../../x509/pair.js';
import type { Pair } from '../../x509/types.js';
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
} from './found.js';
import { parseIni, type Ini } from './ini.js';

type Challenge = Pick<FoundCert, 'options' | 'credentials'>;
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

async function dnsChallenge(provider: string, params: Values): Promise<Challenge> {
  const file = params.get(`dns_${provider}_credentials`) ?? '';
  const values = parseIni(await readText(file)).get('') ?? new Map<string, string>();
  const credentials: Record<string, string> = {};
  if (provider === 'rfc2136') {
    const server = values.get('dns_rfc2136_server') ?? '';
    credentials.RFC2136_NAMESERVER = hostPort(server, values.get('dns_rfc2136_port') ?? '53');
    // certbot's default, which is not lego's.
    credentials.RFC2136_TSIG_ALGORITHM = 'hmac-md5';
  }
  for (const [key, variable] of Object.entries(VARIABLES)) {
    const value = values.get(key);
    if (value !== undefined) credentials[variable] = value;
  }
  return { options: { dnsProvider: provider }, credentials };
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
async function certbotChallenge(ini: Ini, pair: Pair): Promise<Challenge> {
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
      return { options: { dnsProvider: 'route53' } };
    case 'dns-cloudflare':
    case 'dns-rfc2136':
      return dnsChallenge(authenticator.slice('dns-'.length), params);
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

/** A deploy hook finds the certificate through these two variables. */
function postRunOf(hook: string | undefined): string | undefined {
  if (!hook?.includes('RENEWED_') && !hook?.includes('/')) return hook;
  return `export RENEWED_LINEAGE="$CERTKEEP_DIR" RENEWED_DOMAINS="$CERTKEEP_DOMAINS"\n${hook}`;
}

const NOT_CARRIED = {
  pre_hook: 'certkeep runs nothing before an order',
  post_hook: 'put what a new certificate needs in postRun or reloadServices',
  installer:
    'point that server at the new directory (see `certkeep snippet`), and set reloadServices',
  allow_subset_of_names: 'certkeep never drops a name',
  preferred_profile: 'set `profile` if the CA is sure to offer it',
};

function daysIn(interval = ''): number | undefined {
  const [, count, unit] = /^(\d+)(?: *(day|week)s?)?$/.exec(interval) ?? [];
  return count === undefined ? undefined : Number(count) * (unit === 'week' ? 7 : 1);
}

function notCarried(params: Map<string, string>, hook = '', margin?: string): string[] {
  const lines = Object.entries(NOT_CARRIED)
    .filter(([key]) => (params.get(key) ?? 'False') !== 'False')
    .map(([key, instead]) => `${key}: ${instead}`);
  if (params.get('autorenew') === 'False') {
    lines.push('autorenew: certkeep renews every certificate in its config');
  }
  if (margin !== undefined && daysIn(margin) === undefined) {
    lines.push('renew_before_expiry: set validMinDays');
  }
  if (/privkey\.pem|letsencrypt\/live/.test(hook)) {
    lines.push('the paths in its deploy hook: in postRun, the key is key.pem in $CERTKEEP_DIR');
  }
  return lines;
}

async function readLineage(source: string, name: string, left: string[]): Promise<FoundCert> {
  const ini = parseIni(await readText(join(source, 'renewal', `${name}.conf`)));
  const params = renewalParams(ini);
  const live = join(source, 'live', name);
  const pair = await readPair(join(live, 'privkey.pem'), join(live, 'fullchain.pem'));
  const server = resolveServer(params.get('server') ?? 'letsencrypt');
  const reading = readAccount(source, server, params.get('account') ?? '');
  const account = await orListed(left, `${name}: its account`, reading);
  const hook = params.get('deploy_hook') ?? params.get('renew_hook');
  const margin = ini.get('')?.get('renew_before_expiry');
  left.push(...notCarried(params, hook, margin).map((what) => `${name}: ${what}`));
  const challenge = await orListed(left, `${name}: its challenge`, certbotChallenge(ini, pair));
  const options = {
    server,
    email: account?.email,
    ...challenge?.options,
    reuseKey: params.get('reuse_key') === 'True' || undefined,
    ocspMustStaple: params.get('must_staple') === 'True' || undefined,
    preferredChain: params.get('preferred_chain'),
    profile: params.get('required_profile'),
    validMinDays: daysIn(margin),
    postRun: postRunOf(hook),
  };
  return { name, options, pair, account, credentials: challenge?.credentials };
}

export async function readCertbot(source: string): Promise<Found> {
  const left: string[] = [];
  const certs: FoundCert[] = [];
  for (const file of await namesIn(join(source, 'renewal'))) {
    if (!file.endsWith('.conf')) continue;
    const name = file.slice(0, -'.conf'.length);
    const cert = await orListed(left, `${name} is left out`, readLineage(source, name, left));
    if (cert) certs.push(cert);
  }
  for (const kind of ['pre', 'deploy', 'post']) {
    for (const script of await namesIn(join(source, 'renewal-hooks', kind))) {
      left.push(`renewal-hooks/${kind}/${script}: call it from postRun if it is still needed`);
    }
  }
  return { certs, left, acceptTerms: certs.some(({ account }) => account) };
}
