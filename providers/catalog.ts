/** What each built-in provider reads. It validates credentials and generates docs/providers.md. */

export type VariableForm = 'text' | 'seconds' | 'count' | 'boolean' | 'url' | 'base32' | 'header';

export interface Variable {
  /** The usual name first, then its aliases. */
  names: [string, ...string[]];
  about: string;
  form?: VariableForm;
  choices?: string[];
  default?: string;
  /** Struck out of any outside text that an error or a log line quotes. */
  secret?: boolean;
}

export interface ProviderDescription {
  title: string;
  /** Each entry is a set of variables that is enough; the preferred one is first. */
  requires: string[][];
  variables: Variable[];
}

/** The same variable under each of a provider's prefixes. */
function prefixed(first: string, ...others: string[]) {
  return (suffix: string): Variable['names'] => [
    `${first}_${suffix}`,
    ...others.map((prefix) => `${prefix}_${suffix}`),
  ];
}
type Namer = ReturnType<typeof prefixed>;

function seconds(names: Variable['names'], about: string, fallback: number): Variable {
  return { names, about, form: 'seconds', default: String(fallback) };
}

function ttl(name: Namer, fallback: number): Variable {
  return {
    names: name('TTL'),
    about: "The record's TTL",
    form: 'count',
    default: String(fallback),
  };
}

function timing(name: Namer, timeout: number, interval: number): Variable[] {
  return [
    seconds(name('PROPAGATION_TIMEOUT'), 'Seconds to wait for the name servers', timeout),
    seconds(name('POLLING_INTERVAL'), 'Longest pause between two checks, in seconds', interval),
  ];
}

function httpTimeout(name: Namer): Variable {
  return seconds(name('HTTP_TIMEOUT'), 'Seconds to wait for each reply', 30);
}

function rawMode(name: Namer): Variable {
  const about = 'Pass domain, token and key authorization';
  return { names: name('MODE'), about, choices: ['RAW', 'default'], default: 'default' };
}

const update = prefixed('RFC2136', 'DNSUPDATE');
const rfc2136: ProviderDescription = {
  title: 'RFC 2136 dynamic update',
  requires: [['RFC2136_NAMESERVER']],
  variables: [
    { names: update('NAMESERVER'), about: 'The primary server, as `host` or `host:port`' },
    { names: update('TSIG_KEY'), about: "The TSIG key's name" },
    { names: update('TSIG_SECRET'), about: "The key's secret, in base64", secret: true },
    { names: update('TSIG_ALGORITHM'), about: "The key's algorithm; `hmac-sha1` if not set" },
    { names: update('TSIG_FILE'), about: 'A key file from `tsig-keygen`, in place of those three' },
    seconds(update('DNS_TIMEOUT'), 'Seconds to wait for the server', 10),
    ttl(update, 120),
    ...timing(update, 60, 2),
  ],
};

const cf = prefixed('CLOUDFLARE', 'CF');
const cloudflare: ProviderDescription = {
  title: 'Cloudflare',
  requires: [['CLOUDFLARE_DNS_API_TOKEN'], ['CLOUDFLARE_EMAIL', 'CLOUDFLARE_API_KEY']],
  variables: [
    { names: cf('DNS_API_TOKEN'), about: 'A token with DNS:Edit', form: 'header', secret: true },
    {
      names: cf('ZONE_API_TOKEN'),
      about: 'A token with Zone:Read, if the first lacks it',
      form: 'header',
      secret: true,
    },
    { names: ['CLOUDFLARE_EMAIL', 'CF_API_EMAIL'], about: "The account's email", form: 'header' },
    { names: cf('API_KEY'), about: 'The Global API Key', form: 'header', secret: true },
    {
      names: cf('BASE_URL'),
      about: "The API's address",
      form: 'url',
      default: 'https://api.cloudflare.com/client/v4',
    },
    httpTimeout(cf),
    ttl(cf, 120),
    ...timing(cf, 120, 2),
  ],
};

const aws = prefixed('AWS');
const route53: ProviderDescription = {
  title: 'Amazon Route 53',
  requires: [],
  variables: [
    { names: aws('ACCESS_KEY_ID'), about: 'An access key', form: 'header' },
    { names: aws('SECRET_ACCESS_KEY'), about: 'Its secret', secret: true },
    { names: aws('SESSION_TOKEN'), about: 'For a temporary key', form: 'header', secret: true },
    { names: aws('PROFILE'), about: 'A profile in the shared files' },
    { names: aws('SHARED_CREDENTIALS_FILE'), about: 'In place of `~/.aws/credentials`' },
    { names: aws('CONFIG_FILE'), about: 'In place of `~/.aws/config`' },
    { names: aws('WEB_IDENTITY_TOKEN_FILE'), about: 'An OIDC token to trade for `AWS_ROLE_ARN`' },
    { names: aws('ROLE_ARN'), about: 'The role for that token' },
    { names: aws('ASSUME_ROLE_ARN'), about: 'A role to assume with the credentials found' },
    { names: aws('EXTERNAL_ID'), about: "That role's external id", secret: true },
    {
      names: ['AWS_REGION', 'AWS_DEFAULT_REGION'],
      about: 'Chooses the partition and the STS endpoint',
      default: 'us-east-1',
    },
    { names: aws('HOSTED_ZONE_ID'), about: 'The hosted zone, in place of a search by name' },
    {
      names: aws('PRIVATE_ZONE'),
      about: 'Use the private zone',
      form: 'boolean',
      default: 'false',
    },
    {
      names: aws('WAIT_FOR_RECORD_SETS_CHANGED'),
      about: 'Wait until the change is INSYNC',
      form: 'boolean',
      default: 'true',
    },
    { names: aws('MAX_RETRIES'), about: 'Retries of one request', form: 'count', default: '5' },
    { names: ['AWS_ENDPOINT_URL_ROUTE_53', 'AWS_ENDPOINT_URL'], about: 'Another API', form: 'url' },
    { names: ['AWS_ENDPOINT_URL_STS', 'AWS_ENDPOINT_URL'], about: 'Another STS', form: 'url' },
    httpTimeout(aws),
    ttl(aws, 10),
    ...timing(aws, 120, 4),
  ],
};

const domrobot = prefixed('INWX');
const inwx: ProviderDescription = {
  title: 'INWX',
  requires: [['INWX_USERNAME', 'INWX_PASSWORD']],
  variables: [
    { names: domrobot('USERNAME'), about: 'The user' },
    { names: domrobot('PASSWORD'), about: 'The password', secret: true },
    {
      names: domrobot('SHARED_SECRET'),
      about: 'The two-factor secret, in base32',
      form: 'base32',
      secret: true,
    },
    { names: domrobot('SANDBOX'), about: 'Use the test system', form: 'boolean', default: 'false' },
    { names: domrobot('BASE_URL'), about: 'Another API address, without `/jsonrpc/`', form: 'url' },
    httpTimeout(domrobot),
    ttl(domrobot, 300),
    ...timing(domrobot, 360, 2),
  ],
};

const program = prefixed('EXEC');
const exec: ProviderDescription = {
  title: 'A program',
  requires: [['EXEC_PATH']],
  variables: [
    { names: program('PATH'), about: 'The program' },
    rawMode(program),
    seconds(program('TIMEOUT'), 'Seconds that one call may take', 300),
    {
      names: program('SEQUENCE_INTERVAL'),
      about: 'Above 0, names are proved in turn, this many seconds apart',
      form: 'count',
      default: '0',
    },
    ...timing(program, 60, 2),
  ],
};

const endpoint = prefixed('HTTPREQ');
const httpreq: ProviderDescription = {
  title: 'An HTTP endpoint',
  requires: [['HTTPREQ_ENDPOINT']],
  variables: [
    { names: endpoint('ENDPOINT'), about: 'The URL above `/present` and `/cleanup`', form: 'url' },
    rawMode(endpoint),
    { names: endpoint('USERNAME'), about: 'The user, for basic authentication' },
    { names: endpoint('PASSWORD'), about: 'The password', secret: true },
    httpTimeout(endpoint),
    ...timing(endpoint, 60, 2),
  ],
};

const delegate = prefixed('ACME_DNS');
const acmeDns: ProviderDescription = {
  title: 'acme-dns',
  requires: [['ACME_DNS_API_BASE', 'ACME_DNS_STORAGE_PATH']],
  variables: [
    { names: delegate('API_BASE'), about: "The server's URL", form: 'url' },
    { names: delegate('STORAGE_PATH'), about: "lego's JSON file of accounts" },
    { names: delegate('ALLOWLIST'), about: 'Networks that may use a new account, with commas' },
    httpTimeout(delegate),
    ...timing(delegate, 60, 2),
  ],
};

export const PROVIDERS = {
  rfc2136,
  cloudflare,
  route53,
  inwx,
  exec,
  httpreq,
  'acme-dns': acmeDns,
};

export type ProviderName = keyof typeof PROVIDERS;

/** Other names that lego knows these providers by. */
export const PROVIDER_ALIASES: Record<string, ProviderName> = {
  dnsupdate: 'rfc2136',
  acmedns: 'acme-dns',
};

/** Every name that `dnsProvider` accepts. */
export const PROVIDER_NAMES: readonly string[] = [
  ...Object.keys(PROVIDERS),
  ...Object.keys(PROVIDER_ALIASES),
];

export function builtInProvider(name: string): ProviderName | undefined {
  if (!PROVIDER_NAMES.includes(name)) return undefined;
  return PROVIDER_ALIASES[name] ?? (name as ProviderName);
}
