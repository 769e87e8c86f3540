// One host with its config, state directory, processes, services and CAs.
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Cas, SERVERS } from './cas.js';
import { Clock, DAY } from './clock.js';
import { leafOf, openCrypto, privateKeyOf } from './keys.js';
import { Process } from './process.js';
import { Promises } from './promises.js';
import { Services } from './services.js';

export const NAMES = ['a', 'b', 'c'];

/** There, files are quick to write and no inode number is used twice. */
const MEMORY = fs.existsSync('/dev/shm') ? '/dev/shm' : undefined;

export const domainsOf = (name, { extra }) => [
  `${name}.test`,
  ...(extra ? [`www.${name}.test`] : []),
];

function pairIn(keyPath, chainPath) {
  try {
    const key = /-----BEGIN PRIVATE[^]*?-----END[^\n]*\n/.exec(fs.readFileSync(keyPath, 'utf8'))[0];
    const leaf = leafOf(fs.readFileSync(chainPath, 'utf8'));
    return leaf.checkPrivateKey(privateKeyOf(key)) ? leaf : undefined;
  } catch {
    return undefined;
  }
}

export class World {
  clock = new Clock();
  crypto = openCrypto();
  services = new Services(this);
  promises = new Promises(this);
  processes = new Set();
  locks = new Map();
  lines = [];
  isDiskFull = false;
  /** Each version of the config, oldest first: the options of each certificate that is in it. */
  configs = [];
  #seed = 1;
  #unlocked = [];
  #configChangedAt = 0;

  constructor({ days, certs, options }) {
    this.longestTick = (days * DAY) / 10;
    this.cas = new Cas(this, days * DAY);
    this.directory = fs.mkdtempSync(join(MEMORY ?? tmpdir(), 'certkeep-model-'));
    globalThis.process.env.CERTKEEP_RUN_DIR = this.path('run');
    this.configure(Object.fromEntries(certs.map((name) => [name, { ...options }])));
  }

  random = () => (this.#seed = (this.#seed * 48271) % 2147483647) / 2147483647;

  path(...parts) {
    return join(this.directory, ...parts);
  }

  get config() {
    return this.configs.at(-1);
  }

  get daemon() {
    return [...this.processes].find(({ name }) => name === 'daemon');
  }

  /** The leaf that a service would get if it read the live files now, if they are a pair. */
  liveOf(name) {
    return pairIn(this.path('state', name, 'key.pem'), this.path('state', name, 'fullchain.pem'));
  }

  copyOf(name) {
    return pairIn(this.path(`${name}.pem`), this.path(`${name}.pem`));
  }

  changedAt(path, stats) {
    if (path === this.path('certs.json')) return this.#configChangedAt;
    return MEMORY ? 0.5 : stats.ctimeMs;
  }

  configure(config, { withTypo = false } = {}) {
    const hooks = {
      a: { reloadServices: ['web'], postRun: 'app' },
      b: { reloadServices: ['web'], verify: ['127.0.0.1:443'] },
      c: { copies: [{ path: this.path('c.pem'), content: 'full', restartServices: ['mail'] }] },
    };
    const certs = Object.entries(config).map(([name, options]) => {
      const [domain, ...extraDomainNames] = domainsOf(name, options);
      const settings = {
        ...{ domain, extraDomainNames, ...hooks[name], reuseKey: options.reuseKey },
        allowSubsetOfNames: options.subset,
        ...(options.fallback && { fallback: [{ server: SERVERS.second }] }),
        ...(options.firewall && { preOrder: 'open', postOrder: 'close' }),
      };
      return [name, settings];
    });
    const text = JSON.stringify({
      ...{ stateDir: this.path('state'), acceptTerms: true, certs: Object.fromEntries(certs) },
      defaults: { server: SERVERS.first, webroot: this.directory, ...(withTypo && { emial: 1 }) },
    });
    fs.writeFileSync(this.path('certs.json'), text);
    this.#configChangedAt = this.clock.hostTime + this.configs.push(config) / 1000;
    this.hasTypo = withTypo;
  }

  log(process, level, message, { cert, code, hint } = {}) {
    const line = [process?.name, level, cert, code, message].filter(Boolean).join(' ');
    this.lines.push(`${(this.clock.elapsed / 1000).toFixed(3)} ${line}`);
    if (level === 'model') this.daemon?.quicken?.();
    else this.promises.checkLine(level, message, { code, hint });
  }

  excuse(what, name) {
    this.promises.excuse(what, name);
  }

  unlock(path) {
    this.locks.delete(path);
    for (const wake of this.#unlocked.splice(0)) wake();
  }

  async awaitUnlock(path, signal) {
    if (!this.locks.has(path) || signal.aborted) return;
    const wake = await new Promise((resolve) => {
      const end = () => resolve(end);
      this.#unlocked.push(end);
      signal.addEventListener('abort', end);
    });
    signal.removeEventListener('abort', wake);
  }

  /** Starts a process, and does not wait for it. */
  #spawn(name, killAfter, main) {
    const process = new Process(this, name);
    process.effectsLeft = killAfter ?? Infinity;
    this.processes.add(process);
    const { program, context } = process;
    const load = async () => {
      const version = this.configs.length - 1;
      const config = await program.loadConfig(this.path('certs.json'), context);
      process.versions = [...(process.versions ?? []), version];
      return config;
    };
    const report = (thrown) => {
      const { message, code, hint } = program.toCertkeepError(thrown);
      const why = code === 'unexpected' ? thrown.stack : message;
      if (!context.signal.aborted) context.log.error(why, { code, hint });
    };
    void main(process, load)
      .catch(report)
      .finally(() => process.isAlive && process.exit());
    return process;
  }

  startDaemon(killAfter) {
    return this.#spawn('daemon', killAfter, async (process, load) => {
      const daemon = new process.program.Daemon(await load(), process.context);
      process.reload = () => daemon.requestReload();
      try {
        await daemon.start();
        this.promises.checkStarted(process);
        await daemon.followConfig(load);
      } finally {
        await daemon.stop();
      }
    });
  }

  /** `issue`, or for one certificate `issue --force`, `regenerate` and `revoke`. */
  startCommand({ command = 'issue', cert, killAfter }) {
    return this.#spawn(command, killAfter, async (process, load) => {
      const config = await load();
      const certs = config.certs.filter(({ name }) => command === 'issue' || name === cert);
      if (command !== 'issue' && certs.length === 0) return;
      const engine = process.program.openEngine(config, process.context);
      const revokes = command === 'revoke' || command === 'compromised';
      const regenerate = revokes || command === 'regenerate';
      if (command !== 'issue') this.promises.noteAsked(process, cert);
      if (revokes) {
        const reason = command === 'revoke' ? 'superseded' : 'keyCompromise';
        const { serial } = await engine.revoke(certs[0], reason);
        if (command === 'compromised' && process.isAlive) this.promises.noteCompromised(serial);
      }
      const onResult = (result) => process.isAlive && this.promises.checkResult(process, result);
      const asked = { force: command === 'force', regenerate, whileRevoked: revokes };
      await engine.run(certs, { mode: 'issue', ...asked, onResult });
      await engine.close();
    });
  }

  close() {
    for (const process of this.processes) process.exit();
    delete globalThis.process.env.CERTKEEP_RUN_DIR;
    fs.rmSync(this.directory, { recursive: true, force: true });
  }
}
