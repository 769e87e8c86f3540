export interface TxtRecord {
  /** After following CNAMEs; lower case, with no final dot. */
  name: string;
  /** The zone that holds `name`, with no final dot. Empty if the provider has `needsZone: false`. */
  zone: string;
  value: string;
  /** The certificate's name without `*.`, and the challenge, for protocols that pass them on. */
  domain: string;
  token: string;
  keyAuthorization: string;
}

/** Both calls can be repeated, and leave every other value at the same name alone. */
export interface DnsProvider {
  add(records: TxtRecord[], signal: AbortSignal): Promise<void>;
  remove(records: TxtRecord[], signal: AbortSignal): Promise<void>;
  /** Default true. */
  needsZone?: boolean;
  /** Servers (`host:port`) to ask for CNAMEs and zones when `dnsResolver` is not set. */
  resolvers?: string[];
  propagationTimeoutSeconds?: number;
  /** The longest pause between two propagation checks. */
  pollingIntervalSeconds?: number;
  /** Has the names of an order proved one after another, with this pause between them. */
  sequenceIntervalSeconds?: number;
  /**
   * How long to wait once the name servers have the record. Hosted DNS is anycast, so the CA asks
   * another site than we do.
   */
  settleSeconds?: number;
  /** How many values one name can hold. Challenges beyond that take turns. */
  maxValuesPerName?: number;
  /** `remove` may take all the values at a name, so orders that share a name take turns. */
  removesWholeName?: boolean;
  /** Where several names show the same values: the one name that stands for them all. */
  storedAt?: (name: string) => string;
  /** The only zones to write to when `dnsZone` is not set, and the setting that lists them. */
  allowedZones?: { zones: string[]; setting: string };
  /** A line for `check` to show. */
  note?: string;
  close?(): Promise<void>;
}

export interface Credentials {
  /** The first of these variables that is set, each also as `NAME_FILE`. */
  get(...names: string[]): string | undefined;
  /** Where a variable came from, or would be looked for: for errors, which never hold a value. */
  source(name: string): string;
  /**
   * What the certificate's own files set, as written: the variables of `environmentFile`, and
   * `credentialFiles` as `VAR_FILE` to path. Nothing from the process's environment.
   */
  declared(): Record<string, string>;
}

export interface ProviderContext {
  credentials: Credentials;
  log: { debug(message: string): void; warn(message: string): void };
}

/** A provider module's default export. It checks its credentials' form, and uses no network. */
export type DnsProviderFactory = (context: ProviderContext) => DnsProvider | Promise<DnsProvider>;
