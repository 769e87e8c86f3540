import { EventEmitter, once } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import { setFlagsFromString } from 'node:v8';
import type { Config, ListenAddress } from '../config/settings.js';
import { changedAtOf, isCurrent } from '../config/version.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, toCertkeepError } from '../system/errors.js';
import { MINUTE } from '../system/time.js';
import { GRACE_MS } from './scheduler.js';
import type { StatusServer } from './status/server.js';
import { Supervisor } from './supervisor.js';
import { startTicker } from './ticker.js';

/**
 * Call it before the config is read. Left alone, V8 takes tens of megabytes to get through the
 * first batch faster, and keeps them for minutes. A daemon is idle nearly all of the time.
 */
export function saveMemory(): void {
  for (const flag of ['--semi-space-growth-factor=1', '--optimize-for-size', '--no-opt']) {
    setFlagsFromString(flag);
  }
}

/** Keeps the certificates of one config file, from `start` until `stop`. */
export class Daemon {
  private supervisor: Supervisor;
  private listener: { address: ListenAddress; server: StatusServer } | undefined;
  private stopTicker: (() => void) | undefined;
  private tickedAt = performance.now();
  private readonly events = new EventEmitter();
  private reloadWanted = false;
  private reloading = false;
  /** Why the last reading of the config was refused, and the stamp that its files had then. */
  private refusal: { error: CertkeepError; stamp: string } | undefined;

  constructor(
    private config: Config,
    private readonly context: Context,
    /** Where rehearsals fetch HTTP challenges. */
    private readonly httpPort = 80,
  ) {
    this.supervisor = this.supervise(config);
  }

  /** Resolves once the placeholders are written, so that services may start. */
  async start(): Promise<void> {
    await this.listen(this.config.listenStatus);
    const handlers = {
      onMinute: () => this.supervisor.onMinute(),
      onSecond: () => {
        this.tickedAt = performance.now();
        this.supervisor.onSecond();
      },
      onClockSetBack: () => {
        this.context.log.warn('the clock was set back; planning every certificate again');
        this.supervisor.wakeAll();
      },
    };
    // Before the placeholders: thousands of them take longer than a liveness probe would wait.
    this.stopTicker = await startTicker(handlers, this.context.log);
    await this.supervisor.start();
    this.context.log.info(`started with ${this.describeConfig()}`);
  }

  /** Requests that come during a reload count as one. */
  requestReload(): void {
    this.reloadWanted = true;
    this.events.emit('reload');
  }

  /** Makes each reload that is requested, one at a time. It rejects when the signal is aborted. */
  async followConfig(load: () => Promise<Config>): Promise<never> {
    const { signal } = this.context;
    for (;;) {
      signal.throwIfAborted();
      if (!this.reloadWanted) await once(this.events, 'reload', { signal });
      this.reloadWanted = false;
      this.reloading = true;
      await this.reload(load);
      this.reloading = false;
      this.supervisor.startDue();
    }
  }

  async stop(): Promise<void> {
    this.stopTicker?.();
    await Promise.all([this.supervisor.stop(0), this.listener?.server.close()]);
  }

  private supervise(config: Config): Supervisor {
    return new Supervisor(config, () => this.isConfigSettled(), this.httpPort, this.context);
  }

  /** If the config's files have changed since they were last read, requests a reload. */
  private isConfigSettled(): boolean {
    if (this.reloadWanted || this.reloading) return false;
    if (isCurrent(this.config.version) || this.refusal?.stamp === this.configStamp()) return true;
    this.context.log.info('the config has changed; reading it again');
    this.requestReload();
    return false;
  }

  private configStamp(): string {
    return this.config.version.files.map((file) => changedAtOf(file)).join();
  }

  /** Moves to the config that `load` gives, or stays with the old one. */
  private async reload(load: () => Promise<Config>): Promise<void> {
    const stamp = this.configStamp();
    let next: Supervisor | undefined;
    try {
      const config = await load();
      next = await this.moveListener(config.listenStatus, async () =>
        (await this.supervisor.reconfigure(config)) ? undefined : this.supervise(config),
      );
      this.config = config;
    } catch (cause) {
      this.context.signal.throwIfAborted();
      const error = toCertkeepError(cause);
      this.refusal = { error, stamp };
      const { message, code, hint } = error;
      this.context.log.error(`keeping the old config: ${message}`, { code, hint });
      return;
    }
    this.refusal = undefined;
    if (next) {
      // One at a time, because both would want the same challenge ports.
      await this.supervisor.stop(GRACE_MS);
      this.supervisor = next;
      this.context.signal.throwIfAborted();
      await next.start();
    }
    this.context.log.info(`reloaded with ${this.describeConfig()}`);
  }

  private describeConfig(): string {
    const { certs, file } = this.config;
    return `${String(certs.length)} certificate${certs.length === 1 ? '' : 's'} from ${file}`;
  }

  /** Goes back to the old address if the new one, or the step after it, fails. */
  private async moveListener<T>(address: ListenAddress | undefined, step: () => Promise<T>) {
    const before = this.listener?.address;
    try {
      await this.listen(address);
      return await step();
    } catch (error) {
      await this.listen(before);
      throw error;
    }
  }

  private async listen(address: ListenAddress | undefined): Promise<void> {
    if (isDeepStrictEqual(address, this.listener?.address)) return;
    // The old address is given up first, since the two may overlap.
    await this.listener?.server.close();
    this.listener = undefined;
    if (!address) return;
    const { startStatusServer } = await import('./status/server.js');
    const server = await startStatusServer(address, {
      isAlive: () => performance.now() - this.tickedAt < MINUTE,
      snapshot: () => ({ ...this.supervisor.snapshot(), configError: this.refusal?.error }),
    });
    this.listener = { address, server };
  }
}
