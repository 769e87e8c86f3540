import type { CredentialSources } from '../secrets/credentials.js';
import type { KeyType } from '../x509/types.js';
import type { EVENT_KINDS } from './schema.js';
import type { ConfigVersion } from './version.js';

/** The config after defaults and overrides: paths are absolute, and names are normalised. */
export interface Config {
  file: string;
  version: ConfigVersion;
  acceptTerms: boolean;
  stateDir: string;
  /** 0 is unlimited. Without it, each CA and DNS host has a limit of its own. */
  maxConcurrentRenewals?: number;
  listenStatus?: ListenAddress;
  notify: NotifyTarget[];
  heartbeat?: { url: string } | { file: string };
  store?: { urlFile: string; keyFile: string };
  certs: CertSettings[];
  /** Warnings to show, none of which stops a run. */
  notes: string[];
}

/** Without a host: every address. */
export interface ListenAddress {
  host?: string;
  port: number;
}

export type EventKind = (typeof EVENT_KINDS)[number];

export interface EmailSettings {
  to: string[];
  from?: string;
  /** Without it: this host's mail server. */
  smtpUrlFile?: string;
}

export type NotifyAddress =
  { webhook: string } | { webhookFile: string } | { command: string } | { email: EmailSettings };

/** What `events` and `group` are when they are not set depends on the kind of address. */
export type NotifyTarget = NotifyAddress & { events?: EventKind[]; group?: boolean };

export interface DnsSettings extends CredentialSources {
  /** Each `host` or `host:port`; empty means the system's resolvers. */
  resolvers: string[];
  zone?: string;
  propagationCheck: boolean;
  recursivePropagationCheck: boolean;
  propagationServers: string[];
  propagationWaitSeconds?: number;
}

export type ChallengeSettings =
  | { kind: 'webroot'; path: string }
  | { kind: 'listenHTTP'; address: ListenAddress }
  | { kind: 'listenTLS'; address: ListenAddress }
  | { kind: 'listenDNS'; address: ListenAddress; dns: DnsSettings }
  /** `provider` is a built-in name, `acme.sh:dns_NAME`, or the absolute path of a module. */
  | { kind: 'dnsProvider'; provider: string; dns: DnsSettings };

export interface CaSettings {
  /** A directory URL, or `selfsigned`. */
  server: string;
  serverCaFile?: string;
  email?: string;
  eab?: { kid: string; hmacKeyFile: string };
}

/** A CA that steps in, with what is asked of it. */
export interface FallbackSettings {
  ca: CaSettings;
  profile: string | undefined;
  preferredChain: string | undefined;
}

export interface CopySettings {
  path: string;
  content: 'key' | 'leaf' | 'chain' | 'fullchain' | 'full' | 'pkcs12';
  owner?: string;
  group?: string;
  mode: number;
  passwordFile?: string;
  restartServices: string[];
}

export interface VerifyTarget {
  protocol: 'tls' | 'smtp' | 'imap' | 'postgres';
  host: string;
  port: number;
}

export interface CertSettings {
  name: string;
  /** `<stateDir>/<name>` */
  directory: string;
  /** The main name first; lower-case ASCII names, wildcards and IP addresses, each once. */
  domains: string[];
  /** With a CSR, its names replace `domains` when the job reads it. */
  csr?: { file: string; keyFile: string };
  ca: CaSettings;
  profile?: string;
  preferredChain?: string;
  /** Never empty. No two have the same server, and none has that of `ca`. */
  fallback?: FallbackSettings[];
  allowSubsetOfNames?: boolean;
  keyType: KeyType;
  reuseKey: boolean;
  ocspMustStaple: boolean;
  validMinDays?: number;
  renewWindow?: string;
  rehearse: boolean;
  /** Absent for `selfsigned`, or when `perDomain` covers every name. */
  challenge?: ChallengeSettings;
  perDomain: Record<string, ChallengeSettings>;
  /** `dnsResolver`, whatever the challenge; empty means the system's resolvers. */
  resolvers: string[];
  owner?: string;
  group?: string;
  readers: string[];
  copies: CopySettings[];
  preOrder?: string;
  postOrder?: string;
  postRun?: string;
  reloadServices: string[];
  reloadCommand: string[];
  restartCommand: string[];
  hookTimeoutSeconds: number;
  verify: VerifyTarget[];
  verifyTimeoutSeconds: number;
}
