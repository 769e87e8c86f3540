import { copyPath, isRoot, livePath, type Snippet } from './parts.js';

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
    `listen on all port 25 tls pki "${name}"`,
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
