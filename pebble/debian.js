// Unpacks Debian's or Ubuntu's packages into a cache. Needs no root and installs nothing.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

// Under root the servers drop to a user who may be unable to enter the checkout.
const DEFAULT_CACHE =
  process.getuid() === 0
    ? '/var/cache/certkeep-servers'
    : fileURLToPath(new URL('../.cache/servers', import.meta.url));
export const CACHE = process.env.CERTKEEP_SERVER_CACHE ?? DEFAULT_CACHE;
const ROOT = join(CACHE, 'root');
const APT = join(CACHE, 'apt');
const ARCHIVES = join(APT, 'archives');

/** Holds a launcher for each unpacked program. */
export const UNPACKED_BIN = join(CACHE, 'bin');
/** The same, for those that stand in for a broken program of the machine's own. */
export const PREFERRED_BIN = join(CACHE, 'preferred');

export function canUnpack() {
  return existsSync('/usr/bin/apt-get') && existsSync('/usr/bin/dpkg-deb');
}

function aptGet(...args) {
  const settings = [
    `Dir::State::Lists=${join(APT, 'lists')}`,
    `Dir::Cache=${APT}`,
    `Dir::Cache::Archives=${ARCHIVES}`,
    'Debug::NoLocking=1',
    'Acquire::Retries=3',
    'Acquire::Languages=none',
  ];
  execFileSync('apt-get', ['-qq', ...settings.flatMap((setting) => ['-o', setting]), ...args], {
    stdio: ['ignore', 2, 2],
    cwd: ARCHIVES,
  });
}

/** Fetches `packages` and whichever of their dependencies the machine lacks. */
export function unpack(packages, programs) {
  console.error(`Unpacking ${packages.join(', ')} into ${CACHE}`);
  rmSync(ARCHIVES, { recursive: true, force: true });
  for (const path of [join(APT, 'lists/partial'), join(ARCHIVES, 'partial'), ROOT, UNPACKED_BIN]) {
    mkdirSync(path, { recursive: true });
  }
  aptGet('update');
  const install = ['install', '-y', '--download-only', '--reinstall', '--no-install-recommends'];
  // One by one, since apt refuses a set in which two conflict, as mail servers do.
  for (const name of packages) aptGet(...install, name);
  for (const archive of readdirSync(ARCHIVES).filter((name) => name.endsWith('.deb'))) {
    execFileSync('dpkg-deb', ['-x', join(ARCHIVES, archive), ROOT]);
  }
  rmSync(ARCHIVES, { recursive: true, force: true });
  programs.forEach(writeLauncher);
}

function subdirectories(path, pattern) {
  const directory = join(ROOT, path);
  if (!existsSync(directory)) return [];
  return readdirSync(directory)
    .filter((name) => pattern.test(name))
    .map((name) => join(directory, name));
}

function unpackedPath(name) {
  const directories = [
    // Debian's /usr/bin/chromium and /usr/bin/psql are scripts with absolute paths in them.
    join(ROOT, 'usr/lib/chromium'),
    ...subdirectories('usr/lib/postgresql', /^\d+$/).map((version) => join(version, 'bin')),
    ...['usr/sbin', 'usr/bin', 'sbin', 'bin'].map((path) => join(ROOT, path)),
  ];
  return directories.map((directory) => join(directory, name)).find(existsSync);
}

function libraryPath() {
  const bases = ['usr/lib', 'lib'].flatMap((path) => subdirectories(path, /-linux-/));
  const inner = ['pulseaudio', 'systemd'].flatMap((name) => bases.map((base) => join(base, name)));
  return [...bases, ...inner, join(ROOT, 'usr/lib')];
}

const quote = (text) => `'${text.replaceAll("'", `'\\''`)}'`;

function writeLauncher(name) {
  const path = unpackedPath(name);
  if (!path) return;
  const variables = {};
  const command = [path];
  if (name === 'certbot') {
    variables.PYTHONPATH = join(ROOT, 'usr/lib/python3/dist-packages');
    command.unshift(unpackedPath('python3') ?? '/usr/bin/python3');
  }
  if (name === 'debootstrap') variables.DEBOOTSTRAP_DIR = join(ROOT, 'usr/share/debootstrap');
  if (name === 'lintian') {
    const native = subdirectories('usr/lib', /-linux-/).map((base) => relative(ROOT, base));
    const modules = native.flatMap((base) => subdirectories(join(base, 'perl5'), /^\d/));
    variables.PERL5LIB = [join(ROOT, 'usr/share/perl5'), ...modules].join(':');
    variables.PATH = `/usr/bin:/bin:${join(ROOT, 'usr/bin')}`;
  }
  if (name === 'chromium' && existsSync(join(ROOT, 'etc/fonts/fonts.conf'))) {
    variables.FONTCONFIG_PATH = join(ROOT, 'etc/fonts');
    variables.XDG_DATA_HOME = join(ROOT, 'usr/share');
  }
  writeFileSync(join(UNPACKED_BIN, name), launcherText(command, variables), { mode: 0o755 });
}

/** A script that runs `command` with the unpacked libraries at hand. */
export function launcherText(command, variables = {}) {
  const exported = Object.entries({ LD_LIBRARY_PATH: libraryPath().join(':'), ...variables });
  const lines = exported.map(([key, value]) => `export ${key}=${quote(value)}`);
  return ['#!/bin/sh', ...lines, `exec ${command.map(quote).join(' ')} "$@"`, ''].join('\n');
}

/** A package's file, such as `/usr/lib/apache2/modules`, wherever it is on this machine. */
export function packageFile(path) {
  return existsSync(join(ROOT, path)) ? join(ROOT, path) : path;
}
