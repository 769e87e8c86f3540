import { accessSync, constants, existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { PREFERRED_BIN, UNPACKED_BIN, canUnpack, unpack } from './debian.js';
import { fetchNewerSmtpd, smtpdVersion } from './newer.js';

/** The Debian package that holds each program of the demo and the tests. */
export const PACKAGES = {
  pebble: 'pebble',
  named: 'bind9',
  'named-checkconf': 'bind9-utils',
  'tsig-keygen': 'bind9',
  dig: 'bind9-dnsutils',
  nsupdate: 'bind9-dnsutils',
  nginx: 'nginx',
  postgres: 'postgresql',
  initdb: 'postgresql',
  psql: 'postgresql',
  pg_dump: 'postgresql',
  pg_restore: 'postgresql',
  pgbouncer: 'pgbouncer',
  knotd: 'knot',
  knotc: 'knot',
  keymgr: 'knot',
  pdns_server: 'pdns-backend-sqlite3',
  sqlite3: 'sqlite3',
  curl: 'curl',
  apache2: 'apache2',
  smtpd: 'opensmtpd',
  chromium: 'chromium',
  lego: 'lego',
  certbot: 'certbot',
  caddy: 'caddy',
  age: 'age',
  'age-keygen': 'age',
  fish: 'fish',
  zsh: 'zsh',
  setfacl: 'acl',
  getfacl: 'acl',
  haproxy: 'haproxy',
  postfix: 'postfix',
  dovecot: 'dovecot-imapd',
  rsync: 'rsync',
  zip: 'zip',
  unzip: 'unzip',
  bindfs: 'bindfs',
  openssl: 'openssl',
  ip: 'iproute2',
  promtool: 'prometheus',
  lintian: 'lintian',
  debootstrap: 'debootstrap',
  'systemd-nspawn': 'systemd-container',
};

function systemDirectories() {
  const postgres = '/usr/lib/postgresql';
  const versions = existsSync(postgres) ? readdirSync(postgres).sort((a, b) => b - a) : [];
  return [
    ...(process.env.PATH ?? '').split(delimiter).filter(Boolean),
    '/usr/sbin',
    '/usr/local/sbin',
    ...versions.map((version) => join(postgres, version, 'bin')),
  ];
}

function isExecutable(path) {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Where a program is, if this machine or the cache has it. */
export function locate(name) {
  const directories = [PREFERRED_BIN, ...systemDirectories(), UNPACKED_BIN];
  return directories.map((directory) => join(directory, name)).find(isExecutable);
}

function obtain(names) {
  const missing = names.filter((name) => !locate(name));
  if (missing.length === 0) return;
  if (canUnpack() && missing.every((name) => name in PACKAGES)) {
    unpack([...new Set(missing.map((name) => PACKAGES[name]))], missing);
  }
  const absent = missing.filter((name) => !locate(name));
  if (absent.length === 0) return;
  const list = absent.map((name) => `  ${name} (Debian's package: ${PACKAGES[name] ?? 'unknown'})`);
  throw new Error(`Install these programs and put them on PATH:\n${list.join('\n')}`);
}

/** Makes all of `names` available with one download, or says what to install. */
export function ensurePrograms(names = Object.keys(PACKAGES)) {
  obtain(names);
  // OpenSMTPD runs only as root, so nobody else has a use for a better one.
  const runsSmtpd = names.includes('smtpd') && process.getuid() === 0;
  if (runsSmtpd && canUnpack() && smtpdVersion(locate('smtpd')) < 7) fetchNewerSmtpd();
}

/** Where a program is, and a whole environment to run it in. */
export function findProgram(name) {
  obtain([name]);
  return { path: locate(name), env: { ...process.env } };
}
