import { readFacts } from '../../x509/pair.js';
import type { Pair } from '../../x509/types.js';
import { readText, type FoundCert } from './found.js';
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
export function renewalParams(ini: Ini): Values {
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
export async function certbotChallenge(ini: Ini, pair: Pair): Promise<Challenge> {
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
