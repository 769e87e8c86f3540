// A simulated certkeep process: real files, simulated timers, and a kill at any of its effects.
import { setMaxListeners } from 'node:events';
import * as fs from 'node:fs';
import { isIP, isIPv4, isIPv6 } from 'node:net';
import { loadProgram, requireReal } from './program.js';

const WRITES = ['writeFileSync', 'appendFileSync', 'mkdirSync', 'symlinkSync'];
const CHANGES = [...WRITES, 'renameSync', 'rmSync', 'rmdirSync', 'unlinkSync', 'fchmodSync'];
const HARMLESS = /^(node:)?(events|module|os|path|stream|url|util)$|^(valibot|yaml)$/;

const aborted = () => new DOMException('aborted', 'AbortError');

function systemError(code, syscall) {
  return Object.assign(new Error(`${code}: ${syscall}`), { code, syscall });
}

export class Process {
  isAlive = true;
  /** It is killed just before this many more writes, requests and hooks have been made. */
  effectsLeft = Infinity;
  #ending = new AbortController();
  #descriptors = new Set();
  #timers = new Set();

  constructor(world, name) {
    Object.assign(this, { world, name, startedAt: world.clock.elapsed });
    const { clock } = world;
    const { signal } = this.#ending;
    setMaxListeners(0, signal);
    const say = (level) => (message, fields) =>
      this.isAlive && world.log(this, level, message, fields);
    const log = { debug() {}, info: say('info'), warn: say('warn'), error: say('error') };
    this.context = { clock: { now: () => clock.hostTime }, log, signal };
    const modules = this.#modules();
    const requireOwn = (name) =>
      modules[name] ?? (HARMLESS.test(name) ? requireReal(name) : Object.freeze({}));
    this.program = loadProgram({
      // The bundle copies a module's own members at each import, and would spend its time on that.
      require: (name) => Object.create(requireOwn(name)),
      seams: { ...world.cas.seamsFor(this), ...world.services.seamsFor(this), ...this.#seams() },
      setTimeout: (fire, ms, ...args) => this.setTimer(ms, () => fire(...args)),
      clearTimeout: (timer) => this.clearTimer(timer),
      performance: { now: () => clock.elapsed },
      Date: Object.assign(
        function (time) {
          return new Date(time ?? clock.hostTime);
        },
        { now: () => clock.hostTime, parse: Date.parse, UTC: Date.UTC },
      ),
      Math: Object.create(Math, { random: { value: world.random } }),
    });
  }

  setTimer(ms, fire) {
    const timer = this.world.clock.setTimer(ms, () => this.#timers.delete(timer) && fire());
    if (this.isAlive) this.#timers.add(timer);
    return timer;
  }

  clearTimer(timer) {
    if (this.#timers.delete(timer)) this.world.clock.clearTimer(timer);
  }

  sleep(ms, signal) {
    return new Promise((resolve, reject) => {
      if (signal?.aborted) throw aborted();
      const end = () => (this.clearTimer(timer), reject(aborted()));
      const timer = this.setTimer(ms, () => resolve(signal?.removeEventListener('abort', end)));
      signal?.addEventListener('abort', end, { once: true });
    });
  }

  /** Comes before anything that the world can notice. What a dead process still tries, fails. */
  effect() {
    if (this.isAlive && --this.effectsLeft <= 0) this.kill();
    if (!this.isAlive) throw systemError('EIO', 'killed');
  }

  /** SIGTERM */
  stop() {
    this.world.excuse('stop');
    this.#ending.abort();
  }

  /** SIGKILL */
  kill() {
    if (!this.isAlive) return;
    this.world.log(this, 'model', 'killed');
    this.world.excuse('kill');
    this.exit();
    this.world.promises.checkPairs();
  }

  exit() {
    this.isAlive = false;
    this.endedAt = this.world.clock.elapsed;
    for (const timer of this.#timers) this.clearTimer(timer);
    for (const fd of this.#descriptors) fs.closeSync(fd);
    this.#descriptors.clear();
    this.world.processes.delete(this);
    this.world.services.forget(this);
    for (const [path, holder] of this.world.locks) if (holder === this) this.world.unlock(path);
  }

  #fileSystem() {
    const { world } = this;
    const own = { ...fs, fsync: (_fd, done) => this.setTimer(2, done) };
    for (const call of CHANGES) {
      own[call] = (...args) => {
        this.effect();
        if (world.isDiskFull && WRITES.includes(call)) throw systemError('ENOSPC', call);
        return fs[call](...args);
      };
    }
    own.openSync = (path, flags, mode) => {
      if (!this.isAlive || flags === 'wx') this.effect();
      const fd = fs.openSync(path, flags, mode);
      this.#descriptors.add(fd);
      return fd;
    };
    own.closeSync = (fd) => this.#descriptors.delete(fd) && fs.closeSync(fd);
    for (const call of ['statSync', 'lstatSync']) {
      own[call] = (path, options) => {
        const stats = fs[call](path, options);
        // The kernel's clock would make two runs of one sequence differ.
        if (stats) stats.ctimeMs = world.changedAt(path, stats);
        return stats;
      };
    }
    return own;
  }

  #modules() {
    const files = this.#fileSystem();
    const later =
      (call) =>
      async (...args) =>
        files[call](...args);
    const open = async (path) => {
      const rest = [fs.readFileSync(path), Buffer.alloc(0)];
      const read = async () => ({ bytesRead: rest[0].length, buffer: rest.shift() });
      return { read, close: async () => {} };
    };
    return {
      'node:fs': files,
      'node:fs/promises': {
        open,
        rm: later('rmSync'),
        readdir: later('readdirSync'),
        readFile: later('readFileSync'),
        stat: later('statSync'),
      },
      'node:crypto': this.world.crypto,
      'node:timers/promises': {
        setTimeout: (ms, _value, options) => this.sleep(ms, options?.signal),
        setImmediate: () => this.sleep(0),
      },
      'node:dns/promises': { lookup: async () => [{ address: '127.0.0.1' }] },
      'node:net': {
        isIP,
        isIPv4,
        isIPv6,
        connect: (address) => this.world.services.connect(this, address),
      },
    };
  }

  #seams() {
    const { world } = this;
    const tryLockFile = async (path, signal) => {
      await this.sleep(3, signal);
      if (world.locks.has(path)) return undefined;
      world.locks.set(path, this);
      let isHeld = true;
      const release = async () => {
        if (isHeld && this.isAlive) world.unlock(path);
        isHeld = false;
      };
      return { release };
    };
    const lockFile = async (path, signal) => {
      for (;;) {
        const lock = await tryLockFile(path, signal);
        if (lock) return lock;
        await world.awaitUnlock(path, signal);
      }
    };
    return { tryLockFile, lockFile, startTicker: async (handlers) => this.#tick(handlers) };
  }

  /** Days of seconds cannot be played out, so ticks grow rarer while nothing happens. */
  #tick({ onMinute, onSecond, onClockSetBack }) {
    const { clock } = this.world;
    let [timer, pause, latest] = [undefined, 1000, clock.hostTime];
    const tick = () => {
      if (clock.hostTime < latest) onClockSetBack();
      latest = clock.hostTime;
      pause = Math.min(pause * 3, this.world.longestTick);
      timer = this.setTimer(pause, tick);
      onMinute();
      onSecond();
    };
    this.quicken = () => {
      if (pause <= 3000 && timer) return;
      this.clearTimer(timer);
      timer = this.setTimer((pause = 1000), tick);
    };
    this.quicken();
    return () => {
      this.clearTimer(timer);
      this.quicken = undefined;
    };
  }
}
