import type { CertSettings } from '../../config/settings.js';
import { printable, UsageError } from '../../system/errors.js';
import {
  CHALLENGE_PATH,
  OWN_SETTINGS,
  plainHosts,
  PORT_80_TAKEN,
  copyPath,
  isRoot,
  livePath,
  type Snippet,
} from './parts.js';

export const postgresql: Snippet = (cert) => {
  const pathOf = (content: 'key' | 'fullchain'): string =>
    copyPath(cert, content, (owner) => owner === 'postgres') ??
    copyPath(cert, content, (owner) => !isRoot(owner)) ??
    livePath(cert, `${content}.pem`);
  const key = pathOf('key');
  const advice = [
    "# PostgreSQL takes a key of root's that it reads through a group, or a key of its own:",
    '#   owner: root',
    '#   group: postgres',
    '# or else add `copies` of key and fullchain with `owner: postgres`, and print this again.',
  ];
  return [
    '# For postgresql.conf. In certs.yaml:',
    '#   reloadServices: [postgresql]',
    ...(key === livePath(cert, 'key.pem') ? advice : []),
    'ssl = on',
    `ssl_cert_file = '${pathOf('fullchain')}'`,
    `ssl_key_file = '${key}'`,
  ];
};

export const opensmtpd: Snippet = (cert) => {
  const pathOf = (content: 'key' | 'fullchain'): string =>
    copyPath(cert, content, isRoot) ?? livePath(cert, `${content}.pem`);
  const name = cert.domains.find((domain) => !domain.startsWith('*.')) ?? cert.domains[0] ?? '*';
  const key = pathOf('key');
  const advice = [
    '# It refuses files that root does not own: add `copies` of key and fullchain with',
    '# `owner: root`, and print this again.',
  ];
  return [
    '# For smtpd.conf. OpenSMTPD reads its files only when it starts. In certs.yaml:',
    '#   reloadServices: [opensmtpd]',
    '#   reloadCommand: [systemctl, try-restart]',
    ...(!isRoot(cert.owner) && key === livePath(cert, 'key.pem') ? advice : []),
    `pki "${name}" cert "${pathOf('fullchain')}"`,
    `pki "${name}" key "${key}"`,
    '# In place of the `listen` lines that the file has for this port:',
    ...['0.0.0.0', '::'].map((address) => `listen on ${address} port 25 tls pki "${name}"`),
  ];
};

export const systemd: Snippet = (cert) => [
  '# A drop-in, for `systemctl edit SERVICE`. The service finds the files in',
  '# $CREDENTIALS_DIRECTORY (%d in the unit). systemd copies them when the service starts,',
  '# so it needs a restart. In certs.yaml:',
  '#   reloadServices: [SERVICE]',
  '#   reloadCommand: [systemctl, try-restart]',
  '[Unit]',
  '# A file that is not there yet would fail the service at its first boot.',
  'Wants=certkeep-placeholders.service',
  'After=certkeep-placeholders.service',
  '[Service]',
  ...['fullchain.pem', 'key.pem'].map(
    (file) => `LoadCredential=${file}:${livePath(cert, file).replaceAll('%', '%%')}`,
  ),
];

/** Neither Postfix nor Dovecot can quote a file's name in these settings. */
function unquoted(path: string): string {
  if (!/[\s,#]/.test(path)) return path;
  throw new UsageError('snippet-path', `the path ${printable(path)} cannot be written there`, {
    hint: 'Use a path without spaces, commas or "#".',
  });
}

export const postfix: Snippet = (cert) => [
  '# For the end of main.cf. In certs.yaml:',
  '#   reloadServices: [postfix]',
  '# One file, so that a process that starts during a renewal reads a key and its own certificate.',
  `smtpd_tls_chain_files = ${unquoted(livePath(cert, 'full.pem'))}`,
  '# These would draw a warning beside it.',
  'smtpd_tls_cert_file =',
  'smtpd_tls_key_file =',
  '# Keep "encrypt" if you have set that.',
  'smtpd_tls_security_level = may',
];

export const dovecot: Snippet = (cert) => [
  '# For /etc/dovecot/conf.d/99-certkeep.conf. In certs.yaml:',
  '#   reloadServices: [dovecot]',
  '# Dovecot 2.4 calls these ssl_server_cert_file and ssl_server_key_file, and takes no "<".',
  `ssl_cert = <${unquoted(livePath(cert, 'fullchain.pem'))}`,
  `ssl_key = <${unquoted(livePath(cert, 'key.pem'))}`,
];

/** HAProxy serves no files, so it passes challenges on to certkeep's listener. */
function haproxyPort80(cert: CertSettings, all: CertSettings[]): string[] {
  const hosts = plainHosts(cert, all);
  if (hosts.length === 0) return [PORT_80_TAKEN];
  const frontend = ['frontend certkeep_http', '    mode http', '    bind :80'];
  const redirect = '    http-request redirect scheme https code 301';
  const route = hosts.map((host) => host.route).find((found) => found?.kind === 'proxy');
  if (!route) {
    return [
      '# To prove names over HTTP, set `listenHTTP: 127.0.0.1:8402` and print this again.',
      ...frontend,
      redirect,
    ];
  }
  return [
    ...frontend,
    `    acl challenge path_beg ${CHALLENGE_PATH}`,
    `${redirect} unless challenge`,
    '    use_backend certkeep if challenge',
    '',
    'backend certkeep',
    '    mode http',
    `    server certkeep ${route.url.slice('http://'.length)}`,
  ];
}

export const haproxy: Snippet = (cert, all) => [
  '# For the end of haproxy.cfg. In certs.yaml:',
  '#   reloadServices: [haproxy]',
  '# If a frontend has port 443 already, add only the `crt` to its `bind`.',
  'frontend certkeep_https',
  '    mode http',
  `    bind :443 ssl crt "${livePath(cert, 'full.pem')}"`,
  OWN_SETTINGS,
  '',
  ...haproxyPort80(cert, all),
];
