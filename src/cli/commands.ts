import type { Flags, Session } from './session.js';

export interface CommandSpec {
  name: string;
  /** In commander's notation: `<required>`, `[optional]`, `[many...]`. */
  arguments: string[];
  summary: string;
  options: { flags: string; description: string; isList?: boolean }[];
  /** The values that the first argument takes. */
  choices?: string[];
  load(): Promise<{ run: (session: Session, args: string[], flags: Flags) => Promise<number> }>;
}

const option = (flags: string, description: string) => ({ flags, description });

/** Its values are separated by commas. Given again, it adds to them. */
const list = (flags: string, description: string) => ({ flags, description, isList: true });

export const GLOBAL_OPTIONS = [
  option(
    '-c, --config <file>',
    'the config ($CERTKEEP_CONFIG, ./certs.yaml, /etc/certkeep/certs.yaml)',
  ),
  option('--json', 'print results and logs as JSON'),
  option('-v, --verbose', 'log every step'),
];

const NEW_CERT_OPTIONS = [
  option('--name <name>', "the certificate's name, if not its first domain"),
  option('--email <address>', "the account's contact"),
  option('--accept-terms', "accept the CA's terms of service"),
  option('--webroot <dir>', 'prove names through this webroot'),
  option('--listen-http <address>', 'prove names through a listener of its own'),
  option('--dns-provider <name>', 'prove names through this DNS provider'),
  option('--environment-file <file>', "the DNS provider's credentials"),
  option('--server <url>', "the CA's name or directory URL"),
  option('--server-ca-file <file>', 'roots to trust when connecting to the CA'),
  option('--dns-resolver <hosts>', "resolvers to ask instead of the system's"),
  option('--state-dir <dir>', 'where certkeep keeps the certificates'),
  option('--group <name>', 'the group that may read them'),
  list('--reload <services>', 'the services to reload, separated by commas'),
];

export const COMMANDS: CommandSpec[] = [
  {
    name: 'add',
    arguments: ['[domains...]'],
    summary: 'check a new certificate live, write it into the config, and order it',
    options: [
      ...NEW_CERT_OPTIONS,
      option('--no-issue', 'write the entry and a placeholder, even if a check fails'),
      option('--http-port <port>', 'where the CA fetches HTTP challenges, if not on port 80'),
    ],
    load: () => import('./add.js'),
  },
  {
    name: 'issue',
    arguments: ['[names...]'],
    summary: 'write placeholders, order what is due, and run pending hooks',
    options: [
      option('--force', 'order even if nothing is due, or during a back-off'),
      option('--dry-run', 'print the plan, with no network use and no writes'),
    ],
    load: () => import('./issue.js'),
  },
  {
    name: 'daemon',
    arguments: [],
    summary: 'keep every certificate valid until stopped; SIGHUP rereads the config',
    options: [
      option('--http-port <port>', 'where rehearsals fetch HTTP challenges, if not on port 80'),
    ],
    load: () => import('./daemon.js'),
  },
  {
    name: 'status',
    arguments: ['[names...]'],
    summary: 'show each certificate, from disk alone; exit 1 if one needs a person',
    options: [option('--attention', 'only those that need a person')],
    load: () => import('./status.js'),
  },
  {
    name: 'show',
    arguments: ['<name>'],
    summary: "show one certificate's files, chain, next renewal, pending work and last error",
    options: [],
    load: () => import('./show.js'),
  },
  {
    name: 'history',
    arguments: ['[name]'],
    summary: 'list orders, installs, hooks, revocations and errors',
    options: [],
    load: () => import('./history.js'),
  },
  {
    name: 'remove',
    arguments: ['<name>'],
    summary: 'take a certificate out of the config',
    options: [
      option('--revoke', 'also revoke it at the CA'),
      option('--purge', 'also delete its key and its files'),
    ],
    load: () => import('./remove.js'),
  },
  {
    name: 'check',
    arguments: ['[names...]'],
    summary: 'validate the config, credentials, users, groups and readers, offline',
    options: [],
    load: () => import('./check.js'),
  },
  {
    name: 'placeholders',
    arguments: ['[names...]'],
    summary: 'write self-signed pairs where there is none, offline',
    options: [],
    load: () => import('./placeholders.js'),
  },
  {
    name: 'wait',
    arguments: ['<names...>'],
    summary: 'return once the real certificate is installed',
    options: [option('--timeout <seconds>', 'give up after this long')],
    load: () => import('./wait.js'),
  },
  {
    name: 'regenerate',
    arguments: ['[names...]'],
    summary: 'get a new key and certificate now',
    options: [option('--all', 'every certificate'), option('--account', 'also a new account')],
    load: () => import('./regenerate.js'),
  },
  {
    name: 'revoke',
    arguments: ['<name>'],
    summary: 'revoke a certificate at the CA, and then regenerate it',
    options: [
      option(
        '--reason <reason>',
        'unspecified, keyCompromise, affiliationChanged, superseded or cessationOfOperation',
      ),
      option('--no-replace', 'do not order a new one in this run'),
      option('--with-key', 'let csrKey sign if no account can, though the CA may block that key'),
      option('--give-up', 'revoke nothing, and stop trying the revocations that are pending'),
    ],
    load: () => import('./revoke.js'),
  },
  {
    name: 'backup',
    arguments: ['<file>'],
    summary: 'write accounts, pairs, the local CA and records to one encrypted archive',
    options: [
      list('--recipient <age>', 'the age public keys that may open it, separated by commas'),
    ],
    load: async () => ({ run: (await import('./backup.js')).runBackup }),
  },
  {
    name: 'restore',
    arguments: ['<file>'],
    summary: 'take from a backup what this host lacks, offline',
    options: [option('--identity <file>', 'the file with the age secret key')],
    load: async () => ({ run: (await import('./backup.js')).runRestore }),
  },
  {
    name: 'account',
    arguments: ['<action>', '[names...]'],
    choices: ['show', 'rotate-key', 'deactivate'],
    summary: 'show, rotate-key or deactivate the accounts at the CAs',
    options: [],
    load: () => import('./account.js'),
  },
  {
    name: 'store',
    arguments: ['<action>', '[argument]'],
    choices: ['hosts', 'forget', 'prune', 'rotate-key', 'accept'],
    summary: 'look after the shared store: hosts, forget HOST, prune, rotate-key NEWFILE or accept',
    options: [option('--dry-run', 'with prune: list what would be removed')],
    load: () => import('./store.js'),
  },
  {
    name: 'doctor',
    arguments: ['[names...]'],
    summary: 'run live checks before an order is spent',
    options: [
      option('--trial', "also run a whole order against the CA's staging twin"),
      option('--trial-server <url>', 'run that trial against this CA'),
      option('--http-port <port>', 'where the CA fetches HTTP challenges, if not on port 80'),
    ],
    load: () => import('./doctor.js'),
  },
  {
    name: 'verify',
    arguments: ['[names...]'],
    summary: 'ask each verify address what it serves; exit 1 if one is stale or down',
    options: [],
    load: () => import('./verify.js'),
  },
  {
    name: 'notify',
    arguments: [],
    summary: 'try the targets under notify',
    options: [option('--test', 'send a test event to each, and say how it went')],
    load: () => import('./notify.js'),
  },
  {
    name: 'init',
    arguments: ['[domains...]'],
    summary: 'write a small config, from flags or from a few questions',
    options: NEW_CERT_OPTIONS,
    load: () => import('./init.js'),
  },
  {
    name: 'import',
    arguments: ['<client>', '<source>'],
    choices: ['certbot', 'lego', 'nixos', 'acme.sh'],
    summary: 'bring over accounts, certificates and settings from certbot, lego, nixos or acme.sh',
    options: [
      option('--state-dir <dir>', 'where certkeep keeps the certificates'),
      option('--webroot <dir>', 'prove names through this webroot'),
      option('--dns-provider <name>', 'prove names through this DNS provider'),
      option('--server <url>', "the CA's directory URL"),
      option('--keep-paths', "keep the old client's files up to date, as copies"),
    ],
    load: () => import('./import.js'),
  },
  {
    name: 'snippet',
    arguments: ['<service>', '<name>'],
    choices: [
      'nginx',
      'apache',
      'haproxy',
      'postfix',
      'dovecot',
      'postgresql',
      'opensmtpd',
      'systemd',
    ],
    summary: 'print the config that has a service use a certificate',
    options: [
      option('--part <part>', "tls or challenge: lines for a site's own nginx or apache host"),
    ],
    load: () => import('./snippet.js'),
  },
  {
    name: 'install-units',
    arguments: [],
    summary: 'write the systemd units for this copy of certkeep, and enable the daemon',
    options: [
      option('--timer', 'enable the hourly timer in place of the daemon'),
      option('--dir <dir>', 'only write the units, into this directory'),
    ],
    load: () => import('./install-units.js'),
  },
  {
    name: 'tsig-keygen',
    arguments: ['[key-name]'],
    summary: "write BIND's key file and the matching credentials file",
    options: [
      option('--nameserver <host>', 'the server that takes the updates (127.0.0.1:53)'),
      option('--algorithm <name>', 'the HMAC algorithm (hmac-sha256)'),
      option('--key-file <file>', "where to write BIND's key file (KEY-NAME.key)"),
      option('--environment-file <file>', 'where to write the credentials file (KEY-NAME.env)'),
    ],
    load: () => import('./tsig-keygen.js'),
  },
  {
    name: 'schema',
    arguments: [],
    summary: "print the config's JSON Schema, for editors",
    options: [],
    load: () => import('./schema.js'),
  },
  {
    name: 'completions',
    arguments: ['<shell>'],
    choices: ['bash', 'zsh', 'fish'],
    summary: 'print completions for bash, zsh or fish',
    options: [],
    load: () => import('./completions.js'),
  },
];
