import * as v from 'valibot';
import { PROVIDERS } from '../../providers/catalog.js';
import { normalizeName } from '../x509/names.js';
import { KEY_TYPES } from '../x509/types.js';
import { resolveServer, SELF_SIGNED, SERVER_NAMES } from './servers.js';
import { anyText, between, flag, kind, list, mapping, mappingLike } from './shapes.js';
import { matching, oneOf, option, parsed, text } from './shapes.js';
import * as values from './values.js';

/** What an option is when nothing sets it. */
export const DEFAULTS = {
  acceptTerms: false,
  stateDir: '/var/lib/acme',
  inheritDefaults: true,
  server: 'letsencrypt',
  keyType: 'ec256' as const,
  allowSubsetOfNames: false,
  reuseKey: false,
  ocspMustStaple: false,
  dnsPropagationCheck: true,
  dnsRecursivePropagationCheck: false,
  reloadCommand: ['systemctl', 'try-reload-or-restart'],
  restartCommand: ['systemctl', 'try-restart'],
  hookTimeout: 300,
  verifyTimeout: 60,
  rehearse: false,
};

export const EVENT_KINDS = [
  ...(['failure', 'expiring', 'expired', 'revoked', 'recovery'] as const),
  ...(['issued', 'stale', 'at-risk', 'fallback'] as const),
];

const inCode = (words: string[]): string => words.map((word) => `\`${word}\``).join(', ');

const path = kind('path', matching(/^[^\n]+$/, 'must be a path'));
const script = kind('shell script', anyText);
const name = kind('name', parsed(normalizeName));
const mailbox = matching(/^[^\s@,;:<>()"]+@[^\s@,;:<>()"]+$/, 'must be one email address');
const address = kind('address', parsed(values.parseListenAddress));
const dnsServers = list(kind('host[:port]', parsed(values.parseDnsServer)));
const seconds = (min: number) => kind('seconds', between(min, 86_400));
const account = kind('name or id', matching(/^\w[\w.@$\\ -]*$/, 'must be one name or a number'));
const services = list(
  kind('service', matching(/^[^\s-][^\s,]*$/, 'must be one service to a list item')),
);
const command = kind(
  'argument list',
  v.pipe(
    list(anyText),
    v.check(
      ([program, ...rest]) => !!program && (rest.length > 0 || !/\s/.test(program)),
      'must be a list of the program and its arguments, such as [systemctl, reload]',
    ),
  ),
);

export const challengeOptions = {
  webroot: option(path, 'HTTP-01: the directory that the web server serves on port 80.'),
  listenHTTP: option(address, 'HTTP-01: answer on this address, such as `:80`.'),
  listenTLS: option(address, 'TLS-ALPN-01: answer on this address, such as `:443`.'),
  dnsProvider: option(
    kind('provider', parsed(values.parseProvider)),
    `DNS-01: ${inCode([...PROVIDERS])}, \`acme.sh:dns_NAME\`, or the path of a module.`,
  ),
  listenDNS: option(address, 'DNS-01: answer delegated queries on this address, such as `:53`.'),
};

const dnsOptions = {
  environmentFile: option(path, "The provider's credentials, as `NAME=value` lines."),
  credentialFiles: option(
    v.record(
      matching(/^[A-Za-z_]\w*_FILE$/, 'must be a variable name that ends in _FILE'),
      path,
      mappingLike('NAME_FILE: …'),
    ),
    'From `NAME_FILE` to the file that holds the value of `NAME`.',
  ),
  dnsResolver: option(dnsServers, "Resolvers to ask instead of the system's, also for `doctor`."),
  dnsZone: option(
    kind('name', matching(/^[^\s*/]+$/, 'must be the name of a zone')),
    'The zone to update, instead of looking it up.',
  ),
  dnsPropagationCheck: option(flag, 'Wait until every name server of the zone has the record.'),
  dnsRecursivePropagationCheck: option(flag, 'Also wait until the resolvers return the record.'),
  dnsPropagationServers: option(dnsServers, "Servers to check instead of the zone's NS records."),
  dnsPropagationWait: option(
    seconds(0),
    "A pause after those checks, in place of the provider's settling time.",
  ),
};

export const perDomainSchema = mapping({ ...challengeOptions, ...dnsOptions });

const nameOptions = {
  domain: option(name, "The main name, if it is not the certificate's own name."),
  extraDomainNames: option(list(name), 'More DNS names, wildcards and IP addresses.'),
  csr: option(path, 'A signing request to use as it is. Its names replace the configured ones.'),
  csrKey: option(path, 'The private key of `csr`.'),
  inheritDefaults: option(flag, 'Whether `defaults` applies to this certificate.'),
  perDomain: option(
    v.record(anyText, perDomainSchema, mappingLike('example.com: { webroot: … }')),
    'From a name to challenge and DNS options for that name alone.',
  ),
};

const serverOptions = {
  server: option(
    kind('name or URL', parsed(resolveServer)),
    `A directory URL, or ${inCode(SERVER_NAMES)}.`,
  ),
  serverCaFile: option(path, "Roots to trust when connecting to the CA, beside Node's own."),
  email: option(
    matching(/^[^\s@,:<>?]+@[^\s@,:<>?]+$/, 'must be one email address'),
    "The account's contact address.",
  ),
  eab: option(
    mapping({
      kid: v.pipe(text, v.description('The key identifier that the CA gave you.')),
      hmacKeyFile: v.pipe(path, v.description('The file that holds the base64url HMAC key.')),
    }),
    'External account binding, for CAs that require it.',
  ),
  profile: option(text, "One of the CA's certificate profiles, such as `shortlived`."),
  preferredChain: option(text, "The root's common name, if the CA offers several chains."),
};

const fallback = mapping({
  ...serverOptions,
  server: v.pipe(
    kind('name or URL', parsed(resolveServer)),
    v.check((server) => server !== SELF_SIGNED, 'must be an ACME CA'),
    v.description('As `server`, but not `selfsigned`.'),
  ),
  email: option(serverOptions.email.wrapped, "The account's contact address, if not `email`."),
});

const caOptions = {
  ...serverOptions,
  fallback: option(list(fallback), 'CAs to try in turn when the one before cannot help in time.'),
  allowSubsetOfNames: option(
    flag,
    'When time runs out, order without the names that keep failing validation.',
  ),
};

const keyOptions = {
  keyType: option(oneOf(KEY_TYPES), "The certificate's key."),
  reuseKey: option(flag, 'Keep the key across renewals.'),
  ocspMustStaple: option(flag, 'Ask for the OCSP Must-Staple extension.'),
};

const timeOptions = {
  validMinDays: option(between(0, 36_500), 'Renew at the latest when this many days are left.'),
  renewWindow: option(
    kind('cron expression', parsed(values.parseRenewWindow)),
    'The minutes of local time in which routine renewals may happen, such as `"* 2-4 * * *"`.',
  ),
  rehearse: option(flag, "Have the daemon run `doctor`'s checks ahead of each renewal."),
};

const copy = mapping({
  path: v.pipe(path, v.description('Where the copy goes.')),
  content: v.pipe(
    oneOf(['key', 'leaf', 'chain', 'fullchain', 'full', 'pkcs12']),
    v.description('What it holds.'),
  ),
  owner: option(account, "The copy's owner."),
  group: option(account, "The copy's group."),
  mode: option(kind('mode', parsed(values.parseMode)), 'Octal; `0400` if not set.'),
  passwordFile: option(path, 'The password of a `pkcs12` copy.'),
  restartServices: option(services, 'Services to restart when the copy has changed.'),
});

const fileOptions = {
  owner: option(account, "The files' owner, if not the user that runs certkeep."),
  group: option(account, "The files' group, if not the group that runs certkeep."),
  readers: option(list(account), 'Users who must be able to read the files, as `check` confirms.'),
  copies: option(list(copy), 'Regular files to keep up to date elsewhere.'),
};

const orderHookOptions = {
  preOrder: option(script, 'Run by `sh -e` before names are proved: stop a server, open a port.'),
  postOrder: option(script, 'Undoes `preOrder`. It runs after a failure or a crash, too.'),
};

const hookOptions = {
  postRun: option(script, "Run by `sh -e` in the certificate's directory after installing."),
  reloadServices: option(services, 'Services to reload after installing.'),
  reloadCommand: option(command, "Reloads a service; the service's name is appended."),
  restartCommand: option(command, "Restarts a service; the service's name is appended."),
  hookTimeout: option(seconds(0.1), 'How long a hook may run.'),
  verify: option(
    list(kind('address', parsed(values.parseVerifyTarget))),
    'Where the new certificate must be served: `host:port`, `smtp://`, `imap://`, `postgres://`.',
  ),
  verifyTimeout: option(seconds(0.1), 'How long an address may refuse connections after a reload.'),
};

export const OPTION_GROUPS = {
  Names: nameOptions,
  CA: caOptions,
  Key: keyOptions,
  When: timeOptions,
  Challenge: challengeOptions,
  DNS: dnsOptions,
  'Around an order': orderHookOptions,
  Files: fileOptions,
  'After installing': hookOptions,
};

export const defaultsSchema = mapping({
  ...caOptions,
  ...keyOptions,
  ...timeOptions,
  ...perDomainSchema.entries,
  ...orderHookOptions,
  ...fileOptions,
  ...hookOptions,
});
export const certSchema = mapping({ ...nameOptions, ...defaultsSchema.entries });

const notifyTarget = v.pipe(
  mapping({
    webhook: option(kind('URL', parsed(values.parseWebhook)), 'A URL to post each event to.'),
    webhookFile: option(path, 'A file that holds the URL, if that is a secret.'),
    command: option(script, 'A command to run for each event.'),
    email: option(
      mapping({
        to: v.pipe(
          list(mailbox),
          v.check((to) => to.length > 0, 'must name an address'),
          v.description('Who gets the mail.'),
        ),
        from: option(mailbox, "The sender; `certkeep@` and this host's name if not set."),
        smtpUrlFile: option(path, "A file with the mail server's URL, if it is not this host's."),
      }),
      'Mail to send for each event.',
    ),
    events: option(
      v.pipe(
        list(kind('event', oneOf(EVENT_KINDS))),
        v.check((events) => events.length > 0, 'must name an event'),
      ),
      'The events that this target gets.',
    ),
    group: option(flag, 'Merge the events of one cause into one message. On for `email`.'),
  }),
  v.check(
    ({ webhook, webhookFile, command, email }) =>
      [webhook, webhookFile, command, email].filter(Boolean).length === 1,
    'must have exactly one of webhook, webhookFile, command and email',
  ),
);

export const globalSchema = mapping({
  acceptTerms: option(flag, "Agree to the CA's terms of service. No CA is contacted without it."),
  stateDir: option(path, 'Where certificates, accounts and locks are kept.'),
  maxConcurrentRenewals: option(
    v.pipe(between(0, 100_000), v.integer('must be a whole number')),
    'How many orders are open at once; 0 is unlimited. If not set, up to 100 for each CA.',
  ),
  include: option(list(kind('glob', text)), 'Files that add `certs`.'),
  listenStatus: option(address, "The address of the daemon's status server."),
  notify: option(
    list(notifyTarget),
    'Where to report failures, near expiry, revocation and recovery.',
  ),
  heartbeat: option(
    kind('URL', parsed(values.parseWebhook)),
    'A URL to GET for as long as no certificate needs a person.',
  ),
  heartbeatFile: option(path, 'A file that holds that URL, if it is a secret.'),
  store: option(
    mapping({
      urlFile: v.pipe(path, v.description('The file that holds the PostgreSQL URL.')),
      keyFile: v.pipe(path, v.description('The file that holds the key that encrypts the store.')),
    }),
    'A store that several hosts share.',
  ),
});

export const configSchema = mapping({
  ...globalSchema.entries,
  defaults: option(defaultsSchema, 'Options that every certificate inherits.'),
  certs: option(
    v.record(anyText, v.nullable(certSchema)),
    "From a certificate's name, which is also its directory's, to its options.",
  ),
});

export type GlobalOptions = v.InferOutput<typeof globalSchema>;
export type CertOptions = v.InferOutput<typeof certSchema>;
export type ChallengeOptions = v.InferOutput<typeof perDomainSchema>;
