import { isDeepStrictEqual } from 'node:util';
import type { Config, ListenAddress } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, toCertkeepError } from '../system/errors.js';
import { MINUTE, SECOND } from '../system/time.js';
import { Shift } from './shift.js';
import type { StatusServer } from './status/server.js';
import { startTicker } from './ticker.js';

/** How long running jobs may go on under a config that has been replaced. */
const RELOAD_GRACE_MS = 5 * SECOND;

/** Keeps the certificates of one config file, from `start` until `stop`. */
export class Daemon {
  private shift: Shift;
  private listener: { address: ListenAddress; server: StatusServer } | undefined;
  private stopTicker: (() => void) | undefined;
  private configError: CertkeepError | undefined;
  private tickedAt = performance.now();

  constructor(
    config: Config,
    private readonly context: Context,
  ) {
    this.shift = new Shift(config, context);
  }

  /** Resolves once the placeholders are written, so that services may start. */
  async start(): Promise<void> {
    await this.listen(this.shift.config.listenStatus);
    const onTick = (): void => {
      this.tickedAt = performance.now();
      this.shift.tick();
    };
    const onClockSetBack = (): void => {
      this.context.log.warn('the clock was set back; planning every certificate again');
      this.shift.wakeAll();
    };
    // Before the placeholders: thousands of them take longer than a liveness probe would wait.
    this.stopTicker = await startTicker({ onTick, onClockSetBack }, this.context.log);
    await this.shift.start();
    this.context.log.info(`started with ${this.describeConfig()}`);
  }

  /** Moves to the config that `load` gives, or stays with the old one. Calls must not overlap. */
  async reload(load: () => Promise<Config>): Promise<void> {
    let next: Shift;
    try {
      const config = await load();
      next = new Shift(config, this.context);
      // Last, since it is the one step that changes anything.
      await this.moveListener(config.listenStatus);
    } catch (cause) {
      this.context.signal.throwIfAborted();
      const { message, code, hint } = (this.configError = toCertkeepError(cause));
      this.context.log.error(`keeping the old config: ${message}`, { code, hint });
      return;
    }
    this.configError = undefined;
    // One shift at a time, because both would want the same challenge ports.
    const previous = this.shift;
    await previous.stop(RELOAD_GRACE_MS);
    this.shift = next;
    if (this.context.signal.aborted) return;
    await next.start();
    this.context.log.info(`reloaded with ${this.describeConfig()}`);
  }

  async stop(): Promise<void> {
    this.stopTicker?.();
    await Promise.all([this.shift.stop(0), this.listener?.server.close()]);
  }

  private describeConfig(): string {
    const { certs, file } = this.shift.config;
    return `${String(certs.length)} certificate${certs.length === 1 ? '' : 's'} from ${file}`;
  }

  private async moveListener(address: ListenAddress | undefined): Promise<void> {
    const before = this.listener?.address;
    if (isDeepStrictEqual(address, before)) return;
    // The old address is given up first, since the two may overlap.
    await this.listener?.server.close();
    this.listener = undefined;
    try {
      await this.listen(address);
    } catch (error) {
      await this.listen(before);
      throw error;
    }
  }

  private async listen(address: ListenAddress | undefined): Promise<void> {
    if (!address) return;
    const { startStatusServer } = await import('./status/server.js');
    const server = await startStatusServer(address, {
      isAlive: () => performance.now() - this.tickedAt < MINUTE,
      snapshot: async () => ({ ...(await this.shift.snapshot()), configError: this.configError }),
    });
    this.listener = { address, server };
  }
}
