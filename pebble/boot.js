// Boots a copy of pebble/debian-root.js under systemd-nspawn, with no network but its own loopback.
import { execFile, execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync } from 'node:fs';
import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { debianRoot, whyNoDebianRoot } from './debian-root.js';
import { removeDirectory, serverDirectory } from './processes.js';
import { findProgram } from './programs.js';

const TIMEOUT_MS = 100_000;
const NSPAWN_FLAGS = `--boot --private-network --register=no --keep-unit --resolv-conf=off
  --link-journal=no --console=pipe --timezone=off --machine=host`.split(/\s+/);
const ENVIRONMENT = { PATH: '/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin', HOME: '/root' };

/** This process's cgroup in each hierarchy that systemd uses: one, or two on a hybrid machine. */
function ownCgroups() {
  const own = existsSync('/proc/self/cgroup') ? readFileSync('/proc/self/cgroup', 'utf8') : '';
  const [named, unified] = [/:name=systemd:(.*)/, /^0::(.*)/m].map((line) => line.exec(own)?.[1]);
  return [
    ['systemd', named],
    ['unified', unified],
    ['', unified],
  ]
    .filter(([mount, path]) => path && existsSync(join('/sys/fs/cgroup', mount, 'cgroup.procs')))
    .map(([mount, path]) => join('/sys/fs/cgroup', mount, path));
}

function createCgroups() {
  const cgroups = ownCgroups().map((parent) => join(parent, `certkeep-test-${process.pid}`));
  for (const path of cgroups) mkdirSync(path, { recursive: true });
  return cgroups;
}

function removeCgroup(path) {
  for (const entry of readdirSync(path, { withFileTypes: true })) {
    if (entry.isDirectory()) removeCgroup(join(path, entry.name));
  }
  rmdirSync(path);
}

function hasCgroups() {
  try {
    const cgroups = createCgroups();
    cgroups.forEach(removeCgroup);
    return cgroups.length > 0;
  } catch {
    return false;
  }
}

/** Undefined if systemd can be booted here. */
export function whyNoBoot() {
  if (process.getuid() !== 0) return 'needs root';
  if (!hasCgroups()) return 'needs cgroups that it may write to';
  const { status } = spawnSync('unshare', ['--mount', '--net', '--pid', '--fork', 'true']);
  return status === 0 ? whyNoDebianRoot() : 'needs namespaces';
}

/** The child of `parent` that is process 1 of its own namespace, once it is systemd. */
function initBelow(parent) {
  return readdirSync('/proc').find((pid) => {
    try {
      const status = readFileSync(`/proc/${pid}/status`, 'utf8');
      const isInit = /^Name:\tsystemd$/m.test(status) && /^NSpid:.*\t1$/m.test(status);
      return isInit && status.includes(`\nPPid:\t${parent}\n`);
    } catch {
      return false;
    }
  });
}

/** A fresh copy of the root, switched off. */
export class Machine {
  #directory = serverDirectory('machine');
  #cgroups = [];
  #nspawn;
  #init;
  #kill = () => this.#isOn() && process.kill(Number(this.#init ?? this.#nspawn.pid), 'SIGKILL');

  constructor() {
    execFileSync('cp', ['-a', '--reflink=auto', debianRoot(), this.path('/')]);
    process.on('exit', this.#kill);
  }

  /** Where one of the machine's files is, seen from outside. */
  path(inside) {
    return join(this.#directory, 'root', inside.slice(1));
  }

  write(inside, data, mode = 0o644) {
    mkdirSync(dirname(this.path(inside)), { recursive: true });
    writeFileSync(this.path(inside), data, { mode });
  }

  /** Runs a program in the machine while it is off, as whoever builds an image would. */
  chroot(...argv) {
    const options = { env: ENVIRONMENT, stdio: 'pipe', encoding: 'utf8' };
    return execFileSync('chroot', [this.path('/'), ...argv], options);
  }

  /** Runs a script as root: `{status, stdout, stderr}`. */
  try(script) {
    if (!this.#init || !this.#isOn())
      return { status: 1, stdout: '', stderr: 'the machine is off' };
    const args = ['-t', this.#init, ...'-m -u -i -n -p -r -w sh -ec'.split(' '), script];
    return new Promise((resolve) => {
      const options = { env: ENVIRONMENT, timeout: TIMEOUT_MS };
      const done = (error, stdout, stderr) =>
        resolve({ status: error ? error.code : 0, stdout, stderr });
      execFile('nsenter', args, options, done).stdin.end();
    });
  }

  /** Resolves with what a script prints, and rejects if it fails. */
  async run(script) {
    const { status, stdout, stderr } = await this.try(script);
    if (status !== 0) throw new Error(`${script}\nexit status ${status}\n${stdout}${stderr}`);
    return stdout.trim();
  }

  /** Resolves once systemd answers, which is before the boot has ended. */
  async powerOn() {
    this.#cgroups = createCgroups();
    // Only the shell that becomes nspawn moves into the new cgroups.
    const enter = this.#cgroups.map((_, at) => `echo $$ > "$${at + 1}/cgroup.procs"`).join('; ');
    const script = `${enter}; shift ${this.#cgroups.length}; exec "$@"`;
    const command = [findProgram('systemd-nspawn').path, '-D', this.path('/'), ...NSPAWN_FLAGS];
    this.#init = undefined;
    this.#nspawn = spawn('sh', ['-ec', script, 'sh', ...this.#cgroups, ...command], {
      env: ENVIRONMENT,
    });
    let output = '';
    for (const stream of [this.#nspawn.stdout, this.#nspawn.stderr]) {
      stream.on('data', (text) => (output += text));
    }
    const deadline = Date.now() + TIMEOUT_MS;
    while (this.#isOn() && Date.now() < deadline) {
      this.#init ??= initBelow(this.#nspawn.pid);
      if (this.#init && (await this.try('systemctl list-jobs')).status === 0) return;
      await sleep(100);
    }
    throw new Error(`systemd did not boot:\n${output.slice(-4000)}`);
  }

  async powerOff() {
    if (this.#isOn()) {
      const ended = once(this.#nspawn, 'exit');
      const timer = setTimeout(this.#kill, this.#init ? TIMEOUT_MS : 0);
      if (this.#init) await this.try('systemctl poweroff');
      await ended;
      clearTimeout(timer);
    }
    this.#cgroups.splice(0).forEach(removeCgroup);
  }

  /** Resolves with `running`, or `degraded` if a unit failed, once the boot has ended. */
  async booted() {
    return (await this.try('systemctl is-system-running --wait')).stdout.trim();
  }

  /** If it is on, this is a reboot. */
  async boot() {
    await this.powerOff();
    await this.powerOn();
    return this.booted();
  }

  async remove() {
    await this.powerOff();
    process.off('exit', this.#kill);
    removeDirectory(this.#directory);
  }

  #isOn() {
    return this.#nspawn?.exitCode === null && this.#nspawn.signalCode === null;
  }
}
