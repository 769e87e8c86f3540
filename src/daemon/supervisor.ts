import { setMaxListeners } from 'node:events';
import { hostname } from 'node:os';
import type { Config } from '../config/settings.js';
import { createPulse } from '../notify/heartbeat.js';
import { Notifier } from '../notify/notifier.js';
import { type CertStatus, type Engine, type JobResult, openEngine } from '../reconcile/engine.js';
import { type FileStore, openFileStore } from '../state/files.js';
import type { Context } from '../system/context.js';
import { toCertkeepError } from '../system/errors.js';
import { Monitor } from './monitor.js';
import { Scheduler } from './scheduler.js';
import { RecentHistory } from './status/recent.js';
import type { Snapshot } from './status/snapshot.js';

/** Runs and reports the jobs on one state directory and store, through any number of reloads. */
export class Supervisor {
  private readonly ending = new AbortController();
  private readonly context: Context;
  private readonly engine: Engine;
  private readonly hostStore: FileStore;
  private readonly history: RecentHistory;
  private readonly notifier: Notifier;
  private readonly scheduler: Scheduler;
  private readonly monitor: Monitor;
  /** Looks and rehearsals get no grace: nothing is lost with them. */
  private readonly monitorEnding = new AbortController();
  private readonly pulse: ReturnType<typeof createPulse>;
  private started = false;
  private settling: Promise<void> | undefined;
  private storeErrorCode: string | undefined;
  private storeSeenWorking = false;

  /** `isConfigSettled` starts a reload, and is false, if the config's files have changed. */
  constructor(
    private config: Config,
    private readonly isConfigSettled: () => boolean,
    httpPort: number,
    parent: Context,
  ) {
    this.context = { ...parent, signal: AbortSignal.any([parent.signal, this.ending.signal]) };
    setMaxListeners(0, this.context.signal);
    this.engine = openEngine(config, this.context);
    this.hostStore = openFileStore(config.stateDir);
    this.history = new RecentHistory(this.hostStore);
    this.notifier = new Notifier(this.hostStore, this.context);
    const parts = { engine: this.engine, isConfigSettled, onResult: this.report.bind(this) };
    this.scheduler = new Scheduler(parts, this.context);
    this.scheduler.setCerts(config.certs);
    const signal = AbortSignal.any([parent.signal, this.monitorEnding.signal]);
    setMaxListeners(0, signal);
    const wake = this.scheduler.wake.bind(this.scheduler);
    const monitorParts = { engine: this.engine, host: this.hostStore, httpPort, wake };
    this.monitor = new Monitor(config, monitorParts, { ...parent, signal });
    this.pulse = createPulse(() => this.isWell(), this.context);
  }

  /** Resolves, without a network call, once there is a pair to serve; the first batch has begun. */
  async start(): Promise<void> {
    // The first batch meets the same errors, and reports them.
    await this.engine.placeholders(this.config.certs, (status) => {
      this.scheduler.noteStatus(status);
    });
    await this.notifier.setTargets(this.config.notify);
    this.watchStore().catch((error: unknown) => {
      this.logError(error);
    });
    this.noteHistories();
    this.started = true;
    this.startDue();
  }

  /** False if this config takes a new supervisor. */
  async reconfigure(config: Config): Promise<boolean> {
    // A store that is down is opened anew, since its URL or key may have been mended in their files.
    if (this.engine.storeError() || !this.engine.reconfigure(config)) return false;
    // Of the old config, for the certificates that have just been removed.
    this.noteHistories();
    this.config = config;
    this.monitor.configure(config);
    this.scheduler.setCerts(config.certs);
    await this.notifier.setTargets(config.notify);
    return true;
  }

  onMinute(): void {
    this.scheduler.lookAhead();
    this.startDue();
    if (!this.started) return;
    // A batch does this too, but the next may be an hour away, or never come.
    this.settling ??= this.engine.settleOrphans().finally(() => (this.settling = undefined));
  }

  onSecond(): void {
    if (!this.started) return;
    this.scheduler.sweep();
    this.startDue();
    this.reportStore();
    this.monitor.startDue((name) => this.scheduler.isIdle(name));
    void this.history.refresh();
    void this.notifier.deliver();
    if (this.config.heartbeat) void this.pulse(this.config.heartbeat);
  }

  startDue(): void {
    if (this.started) this.scheduler.startDue();
  }

  wakeAll(): void {
    this.scheduler.wake();
  }

  snapshot(): Omit<Snapshot, 'configError'> {
    return {
      now: this.context.clock.now(),
      host: hostname(),
      history: this.history.entries,
      ...this.scheduler.statuses(),
      store: this.config.store ? { error: this.engine.storeError() } : undefined,
      unsentNotifications: this.notifier.unsentCount,
    };
  }

  /** Jobs still running after the grace are interrupted; the next ones resume their work. */
  async stop(graceMs: number): Promise<void> {
    this.started = false;
    const interrupt = setTimeout(() => {
      this.ending.abort();
    }, graceMs);
    this.monitorEnding.abort();
    await this.scheduler.idle();
    await this.settling;
    await this.monitor.idle();
    await this.notifier.idle();
    clearTimeout(interrupt);
    this.ending.abort();
    for (const part of [this.engine, this.hostStore]) {
      await part.close().catch((error: unknown) => {
        this.logError(error);
      });
    }
  }

  private isWell(): boolean {
    const { certs, unread } = this.scheduler.statuses();
    return unread === 0 && !this.engine.storeError() && !certs.some((cert) => cert.needsAttention);
  }

  /** Only the status page shows history, so without one no file is read for it. */
  private noteHistories(certs: { name: string }[] = this.config.certs): void {
    if (this.config.listenStatus) for (const { name } of certs) this.history.note(name);
  }

  private async watchStore(): Promise<void> {
    await this.engine.watch((names) => {
      this.scheduler.wake(names);
    });
    this.storeSeenWorking = true;
  }

  private reportStore(): void {
    if (!this.config.store) return;
    const error = this.engine.storeError();
    // Before the first connection, no error is not yet a recovery.
    if (error || this.storeSeenWorking) this.notifier.noteStore(error);
    if (error?.code === this.storeErrorCode) return;
    this.storeErrorCode = error?.code;
    if (error) {
      this.logError(error);
    } else {
      this.context.log.info('the shared store can be used again');
      this.scheduler.wake();
    }
  }

  private report(result: JobResult, previous: CertStatus | undefined): void {
    const { error, status } = result;
    this.noteHistories([result]);
    // Nobody need hear of it: the reload that this starts has the job run again.
    if (error?.code === 'config-outdated' && !this.isConfigSettled()) return;
    this.reportStore();
    this.notifier.noteResult(result);
    this.monitor.noteResult(result);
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
