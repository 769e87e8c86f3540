// A minimal Debian 12 with no Node, bootstrapped once into the cache. pebble/boot.js boots copies.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, renameSync } from 'node:fs';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE } from './debian.js';
import { debianMirror } from './newer.js';
import { findProgram } from './programs.js';

const PACKAGES = 'systemd systemd-sysv dbus polkitd sudo ca-certificates nginx postfix pebble';
const ANSWERS = `postfix postfix/main_mailer_type select Local only
postfix postfix/mailname string host.example.test
`;
const ENVIRONMENT = { PATH: '/usr/sbin:/usr/bin:/sbin:/bin', DEBIAN_FRONTEND: 'noninteractive' };

const digest = createHash('sha256').update(PACKAGES).update(ANSWERS).digest('hex').slice(0, 12);
const ROOT = join(CACHE, `debian-${digest}`);

function run(argv, input) {
  const proxies = Object.entries(process.env).filter(([name]) => /_proxy$/i.test(name));
  const env = { ...ENVIRONMENT, ...Object.fromEntries(proxies) };
  const limits = { timeout: 20 * 60_000, maxBuffer: 2 ** 26 };
  execFileSync(argv[0], argv.slice(1), { env, input, stdio: 'pipe', ...limits });
}

function bootstrap(root) {
  run([findProgram('debootstrap').path, '--variant=minbase', 'bookworm', root, debianMirror()]);
  const policy = join(root, 'usr/sbin/policy-rc.d');
  // Nothing may start while it is being installed.
  writeFileSync(policy, '#!/bin/sh\nexit 101\n', { mode: 0o755 });
  writeFileSync(join(root, 'etc/dpkg/dpkg.cfg.d/no-fsync'), 'force-unsafe-io\n');
  // The mirror's name may be known only there.
  copyFileSync('/etc/hosts', join(root, 'etc/hosts'));
  const inRoot = (command, input) => run(['chroot', root, ...command.split(' ')], input);
  inRoot('debconf-set-selections', ANSWERS);
  inRoot('apt-get -qq -o Acquire::Retries=3 update');
  inRoot(`apt-get -qq -o Acquire::Retries=3 install -y --no-install-recommends ${PACKAGES}`);
  inRoot('apt-get clean');
  rmSync(policy);
  rmSync(join(root, 'var/lib/apt/lists'), { recursive: true });
  writeFileSync(join(root, 'etc/apt/sources.list'), '');
  writeFileSync(join(root, 'etc/hostname'), 'host\n');
  writeFileSync(join(root, 'etc/hosts'), '127.0.0.1 localhost host\n');
  writeFileSync(join(root, 'etc/resolv.conf'), 'nameserver 127.0.0.1\n');
}

/** The root's path. The first call takes minutes, and needs root and the machine's mirror. */
export function debianRoot() {
  if (existsSync(ROOT)) return ROOT;
  console.error(`Bootstrapping Debian 12 into ${ROOT}`);
  mkdirSync(CACHE, { recursive: true });
  const work = mkdtempSync(join(CACHE, 'bootstrap-'));
  try {
    bootstrap(join(work, 'root'));
    if (!existsSync(ROOT)) renameSync(join(work, 'root'), ROOT);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
  return ROOT;
}

/** Undefined if the root is there or can be made. */
export function whyNoDebianRoot() {
  if (existsSync(ROOT)) return undefined;
  try {
    return void debianMirror();
  } catch {
    return 'needs an apt source for Debian 12';
  }
}
