// Services that hold whatever pair they read when their hook last ran.
import { EventEmitter } from 'node:events';
import { SECOND } from './clock.js';

/** `web` is reloaded for two certificates, `mail` restarted for a copy, and `app` has a postRun. */
export const SERVICES = { web: ['a', 'b'], mail: ['c'], app: ['a'] };

const DURATIONS = { ok: 50, fail: 50, slow: 20 * SECOND, hang: Infinity };

export class Services {
  modes = { web: 'ok', mail: 'ok', app: 'ok' };
  /** The leaf that each service has, by certificate. */
  held = { web: {}, mail: {}, app: {} };
  /** The firewall that `preOrder` opens and `postOrder` closes. */
  isOpen = false;
  calls = 0;
  hasRolledBack = false;
  #earlier;
  #running = new Map();

  constructor(world) {
    this.world = world;
  }

  /** A hook ends with the process that ran it, and has done nothing. */
  forget(process) {
    for (const [service, owner] of this.#running)
      if (owner === process) this.#running.delete(service);
  }

  /** `web` goes back to the pair before, once: certkeep reports a second time, and does not mend it. */
  rollBack() {
    if (this.hasRolledBack || !this.#earlier) return;
    this.hasRolledBack = true;
    this.world.excuse('stale', 'b');
    this.held.web.b = this.#earlier;
  }

  seamsFor(process) {
    return {
      runProgram: (argv, options) => this.#run(process, argv.at(-1), options),
      upgradeToTls: (_socket, { servername }) => {
        const leaf = this.held.web[servername.split('.').at(-2)];
        const secure = this.#socket(process, 'secureConnect');
        return Object.assign(secure, { getPeerX509Certificate: () => leaf });
      },
    };
  }

  connect(process) {
    return this.#socket(process, 'connect');
  }

  #socket(process, event) {
    const socket = Object.assign(new EventEmitter(), { destroy() {} });
    process.setTimer(1, () => socket.emit(event));
    return socket;
  }

  async #run(process, service, { timeoutMs, signal }) {
    const { world } = this;
    signal?.throwIfAborted();
    process.effect();
    const done = { status: 0, stdout: '', stderr: '' };
    if (service === 'open' || service === 'close') {
      this.isOpen = service === 'open';
      return process.sleep(DURATIONS.ok, signal).then(() => done);
    }
    if (this.#running.has(service)) world.promises.fail(`two hooks of ${service} overlap`);
    world.promises.checkPairs();
    const read = (name) => (service === 'mail' ? world.copyOf(name) : world.liveOf(name));
    const found = SERVICES[service].map((name) => [name, read(name)]);
    const mode = this.modes[service];
    this.#running.set(service, process);
    this.calls++;
    try {
      await process.sleep(Math.min(DURATIONS[mode], timeoutMs), signal);
    } finally {
      this.#running.delete(service);
    }
    if (mode === 'fail') return { ...done, status: 1 };
    if (mode === 'hang') throw new process.program.CertkeepError('program-timeout', 'it hung');
    if (service === 'web' && this.held.web.b !== found[1][1]) this.#earlier = this.held.web.b;
    for (const [name, leaf] of found) if (leaf) this.held[service][name] = leaf;
    world.log(process, 'model', `${service} has read its files`);
    world.promises.checkCall(service);
    process.effect();
    return done;
  }
}
