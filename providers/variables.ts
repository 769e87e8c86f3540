import { CertkeepError } from '../src/system/errors.js';
import type { ProviderName } from './catalog.js';
import type { ProviderDescription, Rate, Variable, VariableForm } from './description.js';
import { DESCRIPTIONS } from './descriptions/index.js';
import type { Credentials, DnsProvider } from './provider.js';
import { redact } from './redact.js';

/** A provider's checked variables, each asked for by its first name in the description. */
export interface Variables {
  /** The value, or its default. */
  get(name: string): string | undefined;
  /** Throws if there is neither. */
  need(name: string): string;
  number(name: string): number;
  flag(name: string): boolean;
  /** Whether the certificate's own files set it, and not the process's environment. */
  isOwn(name: string): boolean;
  /** The first of these that the certificate's own files set, else the first that is set at all. */
  nearest(...names: string[]): string | undefined;
  /** "NAME in FILE", with the alias that was really used. */
  where(name: string): string;
  /** Outside text, without this provider's secrets or the further ones given. */
  quote(text: string, ...secrets: string[]): string;
  /** What the description and the variables tell src/challenges. Spread it into the provider. */
  timing: Pick<
    DnsProvider,
    'propagationTimeoutSeconds' | 'pollingIntervalSeconds' | 'settleSeconds' | 'maxValuesPerName'
  >;
  rates: Rate[];
  /** Equal for two certificates that send the same credentials to the same place. Secret. */
  identity: string;
}

const TRUE = /^(1|t|true|yes|on)$/i;
const FALSE = /^(0|f|false|no|off)$/i;

const FORMS: Record<VariableForm, [wanted: string, accepts: (value: string) => boolean]> = {
  text: ['text', () => true],
  seconds: ['a number of seconds above 0', (v) => /^\d{1,6}(\.\d+)?$/.test(v) && Number(v) > 0],
  count: ['a whole number', (v) => /^\d{1,9}$/.test(v)],
  boolean: ['true or false', (v) => TRUE.test(v) || FALSE.test(v)],
  url: ['an http or https URL', (v) => /^https?:\/\//i.test(v) && URL.canParse(v)],
  base32: ['base32 text', (v) => /^[a-z2-7][a-z2-7 ]*=*$/i.test(v)],
  header: ['one word of ASCII', (v) => /^[!-~]+$/.test(v)],
};

interface Found {
  alias: string;
  value: string;
  own: boolean;
}

function find(variable: Variable, credentials: Credentials): Found | undefined {
  const declared = credentials.declared();
  const isOwn = (name: string): boolean => Boolean(declared[name] ?? declared[`${name}_FILE`]);
  const text = credentials.get(...variable.names);
  // Spaces may be part of a password, but of nothing that has a form.
  const value = variable.form || variable.choices ? text?.trim() : text;
  if (!value) return undefined;
  const candidates = [...variable.names.filter(isOwn), ...variable.names];
  const alias = candidates.find((name) => credentials.get(name) === text) ?? variable.names[0];
  return { alias, value, own: isOwn(alias) };
}

function checkForm({ form = 'text', choices }: Variable, value: string, where: string): void {
  const [wanted, accepts] = FORMS[form];
  const isChoice = choices?.some((choice) => choice.toLowerCase() === value.toLowerCase());
  if (isChoice ?? accepts(value)) return;
  throw new CertkeepError(
    'credentials-invalid',
    `${where} is not ${choices?.join(' or ') ?? wanted}`,
    {
      hint: 'Correct it; docs/providers.md describes each variable.',
    },
  );
}

function checkTtl(
  { title, minTtl = 0, lowerTtl }: ProviderDescription,
  ttl: number,
  where: string,
) {
  if (ttl >= minTtl || lowerTtl?.accepts(ttl)) return;
  const minimum = `${String(minTtl)}${lowerTtl ? ` (${lowerTtl.about})` : ''}`;
  const message = `${where} is below the minimum at ${title}, which is ${minimum}`;
  throw new CertkeepError('credentials-invalid', message, { hint: 'Raise it, or leave it out.' });
}

/** lego's settings for every provider, which people keep in the same file. */
const LEGO_SETTINGS = {
  LEGO_CA_CERTIFICATES: 'Use serverCaFile.',
  LEGO_EXPERIMENTAL_DNS_TCP_ONLY:
    'Leave it out: TCP is tried where UDP fails. dnsResolver chooses the server.',
  LEGO_DEBUG_DNS_API_HTTP_CLIENT: 'Run certkeep with -v.',
};

/** What the certificate sets that lego would read and this provider does not. */
export function ignoredVariables(provider: ProviderName, credentials: Credentials) {
  const { ignored = {}, processOnly = [] } = DESCRIPTIONS[provider];
  const declared = credentials.declared();
  const isSet = (name: string) => declared[name] ?? process.env[name];
  const unread = Object.entries(ignored).filter(([name]) => isSet(name) || isSet(`${name}_FILE`));
  const misplaced = processOnly
    .filter((name) => isSet(name) !== process.env[name])
    .map((name) => [name, "Set it in certkeep's own environment."] as const);
  const general = Object.entries(LEGO_SETTINGS).filter(([name]) => declared[name]);
  return [...unread, ...misplaced, ...general].map(([name, hint]) => ({
    message: `${name} in ${credentials.source(name)} is ignored`,
    hint,
  }));
}

function missing(provider: ProviderName, names: string, source: string): CertkeepError {
  return new CertkeepError('credentials-missing', `${provider} needs ${names}`, {
    hint: `Set that in ${source}; docs/providers.md describes each variable.`,
  });
}

function checkRequired(
  provider: ProviderName,
  found: Map<string, Found>,
  credentials: Credentials,
) {
  const { requires } = DESCRIPTIONS[provider];
  const begun = requires.filter((names) => names.some((name) => found.has(name)));
  const lacking = (begun.length > 0 ? begun : requires).map((names) =>
    names.filter((name) => !found.has(name)),
  );
  const first = lacking[0]?.[0];
  if (first === undefined || lacking.some((names) => names.length === 0)) return;
  const wanted = lacking.map((names) => names.join(' and ')).join(', or ');
  throw missing(provider, wanted, credentials.source(first));
}

export function readVariables(provider: ProviderName, credentials: Credentials): Variables {
  const description = DESCRIPTIONS[provider];
  const { variables, settleSeconds, maxValuesPerName, rates = [] } = description;
  const found = new Map<string, Found>();
  const values = new Map<string, string | undefined>();
  const where = (name: string): string => {
    const alias = found.get(name)?.alias ?? name;
    return `${alias} in ${credentials.source(alias)}`;
  };
  for (const variable of variables) {
    const [name] = variable.names;
    const hit = find(variable, credentials);
    values.set(name, hit?.value ?? variable.default);
    if (!hit) continue;
    found.set(name, hit);
    checkForm(variable, hit.value, where(name));
    if (name.endsWith('_TTL')) checkTtl(description, Number(hit.value), where(name));
  }
  checkRequired(provider, found, credentials);

  const secrets = variables.filter((v) => v.secret).map((v) => values.get(v.names[0]) ?? '');
  const need = (name: string): string => {
    const value = values.get(name);
    if (value === undefined) throw missing(provider, name, credentials.source(name));
    return value;
  };
  const bySuffix = (suffix: string): number | undefined => {
    const value = [...values].find(([name]) => name.endsWith(suffix))?.[1];
    return value === undefined ? undefined : Number(value);
  };
  const requests = bySuffix('_REQUESTS_PER_SECOND');
  const ownRates = requests ? [{ requests, seconds: 1 }] : [];
  const identifying = variables.filter(
    ({ form = '', sameAccount }) => !sameAccount && !['seconds', 'count'].includes(form),
  );
  return {
    get: (name) => values.get(name),
    need,
    number: (name) => Number(need(name)),
    flag: (name) => TRUE.test(need(name)),
    isOwn: (name) => found.get(name)?.own ?? false,
    nearest: (...names) =>
      names.find((name) => found.get(name)?.own) ?? names.find((name) => found.has(name)),
    where,
    quote: (text, ...more) => redact(text, [...secrets, ...more]),
    timing: {
      propagationTimeoutSeconds: bySuffix('_PROPAGATION_TIMEOUT'),
      pollingIntervalSeconds: bySuffix('_POLLING_INTERVAL'),
      settleSeconds: bySuffix('_SETTLE_TIME') ?? settleSeconds,
      maxValuesPerName,
    },
    rates: requests === undefined ? rates : ownRates,
    identity: JSON.stringify([provider, identifying.map(({ names }) => values.get(names[0]))]),
  };
}
