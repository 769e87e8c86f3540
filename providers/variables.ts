import { CertkeepError } from '../src/system/errors.js';
import { PROVIDERS, type ProviderName, type Variable, type VariableForm } from './catalog.js';
import type { Credentials, DnsProvider } from './provider.js';
import { redact } from './redact.js';

/** A provider's checked variables, each asked for by its first name in the catalog. */
export interface Variables {
  /** The value, or its default. */
  get(name: string): string | undefined;
  /** Throws if there is neither. */
  need(name: string): string;
  number(name: string): number;
  flag(name: string): boolean;
  /** Whether the certificate's own files set it, and not the process's environment. */
  isOwn(name: string): boolean;
  /** "NAME in FILE", with the alias that was really used. */
  where(name: string): string;
  /** Outside text, without this provider's secrets or the further ones given. */
  quote(text: string, ...secrets: string[]): string;
  timing: Pick<DnsProvider, 'propagationTimeoutSeconds' | 'pollingIntervalSeconds'>;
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
  const { requires } = PROVIDERS[provider];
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
  const { variables } = PROVIDERS[provider];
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
  }
  checkRequired(provider, found, credentials);

  const secrets = variables.filter((v) => v.secret).map((v) => values.get(v.names[0]) ?? '');
  const need = (name: string): string => {
    const value = values.get(name);
    if (value === undefined) throw missing(provider, name, credentials.source(name));
    return value;
  };
  const bySuffix = (suffix: string): number =>
    Number([...values].find(([name]) => name.endsWith(suffix))?.[1]);
  return {
    get: (name) => values.get(name),
    need,
    number: (name) => Number(need(name)),
    flag: (name) => TRUE.test(need(name)),
    isOwn: (name) => found.get(name)?.own ?? false,
    where,
    quote: (text, ...more) => redact(text, [...secrets, ...more]),
    timing: {
      propagationTimeoutSeconds: bySuffix('_PROPAGATION_TIMEOUT'),
      pollingIntervalSeconds: bySuffix('_POLLING_INTERVAL'),
    },
  };
}
