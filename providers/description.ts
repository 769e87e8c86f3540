/** What is known of a built-in provider. It validates credentials and generates docs/providers.md. */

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
  /** Chooses a zone or a manner of work. Certificates that differ only in these share their limits. */
  sameAccount?: boolean;
}

export interface Rate {
  requests: number;
  seconds: number;
}

export interface ProviderDescription {
  title: string;
  /** What the tests run it against. */
  met: string;
  /** A `_TTL` variable below this is refused. */
  minTtl?: number;
  /** The exceptions to `minTtl`. */
  lowerTtl?: { accepts(ttl: number): boolean; about: string };
  /** As in `DnsProvider`. A `_SETTLE_TIME` variable takes its place. */
  settleSeconds: number;
  /** What one set of credentials may send. A `_REQUESTS_PER_SECOND` variable takes its place. */
  rates?: Rate[];
  maxValuesPerName?: number;
  /** Variables that lego reads and certkeep does not, each with what to do instead. */
  ignored?: Record<string, string>;
  /** Variables that the vendor's library takes from the process's environment, and from no file. */
  processOnly?: string[];
  /** Each entry is a set of variables that is enough; the preferred one is first. */
  requires: string[][];
  variables: Variable[];
}

export const STAND_IN = 'A stand-in only';

/** The same variable under each of a provider's prefixes. */
export function prefixed(first: string, ...others: string[]) {
  return (suffix: string): Variable['names'] => [
    `${first}_${suffix}`,
    ...others.map((prefix) => `${prefix}_${suffix}`),
  ];
}
type Namer = ReturnType<typeof prefixed>;

export function seconds(names: Variable['names'], about: string, fallback: number): Variable {
  return { names, about, form: 'seconds', default: String(fallback) };
}

export function ttl(name: Namer, fallback: number): Variable {
  return {
    names: name('TTL'),
    about: "The record's TTL",
    form: 'count',
    default: String(fallback),
  };
}

export function timing(name: Namer, timeout: number, interval: number): Variable[] {
  return [
    seconds(name('PROPAGATION_TIMEOUT'), 'Seconds to wait for the name servers', timeout),
    seconds(name('POLLING_INTERVAL'), 'Longest pause between two checks, in seconds', interval),
    {
      names: name('SETTLE_TIME'),
      about: 'Seconds to wait once the name servers have the record',
      form: 'count',
    },
  ];
}

export function sequenceInterval(name: Namer): Variable {
  const about = 'Above 0, names are proved in turn, this many seconds apart';
  return { names: name('SEQUENCE_INTERVAL'), about, form: 'count', default: '0' };
}

export function httpTimeout(name: Namer, fallback = 30): Variable {
  return seconds(name('HTTP_TIMEOUT'), 'Seconds to wait for each reply', fallback);
}

export function rawMode(name: Namer): Variable {
  const about = 'Pass domain, token and key authorization';
  return { names: name('MODE'), about, choices: ['RAW', 'default'], default: 'default' };
}

export function requestRate(name: Namer): Variable {
  return {
    names: name('REQUESTS_PER_SECOND'),
    about: 'In place of the usual rate; 0 is no limit',
    form: 'count',
  };
}

export function baseUrl(names: Variable['names'], fallback: string): Variable {
  return { names, about: "The API's address", form: 'url', default: fallback };
}

/** A secret that is sent in a header or a URL. */
export function token(names: Variable['names'], about: string): Variable {
  return { names, about, form: 'header', secret: true };
}
