import { setMaxListeners } from 'node:events';
import type { CertSettings, Config } from '../config/settings.js';
import { Notifier } from '../notify/notifier.js';
import type { CertStatus, Engine, JobResult } from '../reconcile/engine.js';
import { openEngine } from '../reconcile/engine.js';
import { openFileStore } from '../state/files.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { toCertkeepError } from '../system/errors.js';
import { diskStamp } from './disk-stamp.js';
import { Scheduler } from './scheduler.js';
import type { Snapshot } from './status/snapshot.js';

/** The daemon's work under one reading of the config. */
export class Shift {
  private readonly ending = new AbortController();
  private readonly context: Context;
  private readonly engine: Engine;
  private readonly hostStore: Store;
  private readonly notifier: Notifier;
  private readonly scheduler: Scheduler;
  private ticking = false;
  private storeFault: string | undefined;
  private storeSeenWorking = false;

  constructor(
    readonly config: Config,
    parent: Context,
  ) {
    this.context = { ...parent, signal: AbortSignal.any([parent.signal, this.ending.signal]) };
    setMaxListeners(0, this.context.signal);
    this.engine = openEngine(config, this.context);
    this.hostStore = openFileStore(config.stateDir);
    this.notifier = new Notifier(config.notify, this.hostStore, this.context);
    const parts = {
      engine: this.engine,
      certs: config.certs,
      stampOf: (cert: CertSettings) => diskStamp(cert, config.stateDir),
      onResult: this.report.bind(this),
    };
    this.scheduler = new Scheduler(parts, this.context);
  }

  /** Resolves, without a network call, once there is a pair to serve; the first pass has begun. */
  async start(): Promise<void> {
    // The first pass meets the same failures, and reports them.
    await this.engine.placeholders(this.config.certs);
    await this.notifier.load();
    this.watchStore().catch((error: unknown) => {
      this.logError(error);
    });
    this.ticking = true;
    this.tick();
  }

  tick(): void {
    if (!this.ticking) return;
    this.scheduler.tick();
    this.reportStore();
    void this.notifier.deliver();
  }

  wakeAll(): void {
    this.scheduler.wake();
  }

  async snapshot(): Promise<Omit<Snapshot, 'configError'>> {
    return {
      now: this.context.clock.now(),
      certs: await this.scheduler.statuses(),
      store: this.config.store ? { problem: this.engine.storeError() } : undefined,
      unsentNotifications: this.notifier.unsentCount,
    };
  }

  /** Jobs still running after the grace are interrupted; the next shift resumes their work. */
  async stop(graceMs: number): Promise<void> {
    this.ticking = false;
    const interrupt = setTimeout(() => {
      this.ending.abort();
    }, graceMs);
    await this.scheduler.idle();
    await this.notifier.idle();
    clearTimeout(interrupt);
    this.ending.abort();
    for (const part of [this.engine, this.hostStore]) {
      await part.close().catch((error: unknown) => {
        this.logError(error);
      });
    }
  }

  private async watchStore(): Promise<void> {
    await this.engine.watch((names) => {
      this.scheduler.wake(names);
    });
    this.storeSeenWorking = true;
  }

  private reportStore(): void {
    if (!this.config.store) return;
    const problem = this.engine.storeError();
    // Before the first connection, no problem is not yet a recovery.
    if (problem || this.storeSeenWorking) this.notifier.noteStore(problem);
    if (problem?.code === this.storeFault) return;
    this.storeFault = problem?.code;
    if (problem) {
      this.logError(problem);
    } else {
      this.context.log.info('the shared store can be used again');
      this.scheduler.wake();
    }
  }

  private report(result: JobResult, previous: CertStatus | undefined): void {
    this.reportStore();
    this.notifier.noteResult(result);
    const { error, status } = result;
    if (!error) return;
    const alreadyLogged = status.lastError && status.lastError.at === previous?.lastError?.at;
    if (alreadyLogged && error.code === previous?.lastError?.code) return;
    const nextTry = status.retryAt ? `Next try: ${status.retryAt}.` : undefined;
    const hint = [error.hint, nextTry].filter(Boolean).join(' ') || undefined;
    this.context.log.error(error.message, { cert: result.name, code: error.code, hint });
  }

  private logError(cause: unknown): void {
    const { message, code, hint } = toCertkeepError(cause);
    if (code !== 'interrupted') this.context.log.error(message, { code, hint });
  }
}
