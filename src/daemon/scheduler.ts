import type { CertSettings } from '../config/settings.js';
import type { CertStatus, Engine, JobResult } from '../reconcile/engine.js';
import { lifetimeOf } from '../reconcile/expiry.js';
import type { Context } from '../system/context.js';
import { toCertkeepError } from '../system/errors.js';
import { HOUR, MINUTE, SECOND } from '../system/time.js';

/** Certificates whose files are looked at on each tick: a thousand in about a minute. */
const SWEEP_SIZE = 16;
/** A job that changes files each time it runs is rerun at once this often, then ever later. */
const PROMPT_RERUNS = 3;

interface Slot {
  cert: CertSettings;
  nextRunAt: number;
  running: boolean;
  /** Something changed while the job ran, which it may not have seen. */
  runAgain: boolean;
  stamp: string;
  reruns: number;
  status?: CertStatus;
}

export interface SchedulerParts {
  engine: Engine;
  certs: CertSettings[];
  stampOf: (cert: CertSettings) => string;
  onResult: (result: JobResult, previous: CertStatus | undefined) => void;
}

/** Decides when each certificate's job runs. What the job does is the engine's business. */
export class Scheduler {
  private readonly slots: Slot[];
  private readonly batches = new Set<Promise<void>>();
  private sweepAt = 0;

  constructor(
    private readonly parts: SchedulerParts,
    private readonly context: Context,
  ) {
    const fresh = { nextRunAt: 0, running: false, runAgain: false, stamp: '', reruns: 0 };
    this.slots = parts.certs.map((cert) => ({ cert, ...fresh }));
  }

  /** Starts the jobs whose time has come, and does not wait for them. */
  tick(): void {
    if (this.context.signal.aborted) return;
    this.sweep();
    const now = this.context.clock.now();
    const due = this.slots.filter((slot) => !slot.running && slot.nextRunAt <= now);
    if (due.length === 0) return;
    const batch = this.runBatch(due).finally(() => this.batches.delete(batch));
    this.batches.add(batch);
  }

  /** Has these certificates, or all of them, looked at on the next tick. */
  wake(names?: string[]): void {
    const wanted = names && new Set(names);
    for (const slot of this.slots) {
      if (wanted && !wanted.has(slot.cert.name)) continue;
      if (slot.running) slot.runAgain = true;
      else slot.nextRunAt = 0;
    }
  }

  async statuses(): Promise<CertStatus[]> {
    const statuses = [];
    for (const slot of this.slots) statuses.push(await this.statusOf(slot));
    return statuses;
  }

  /** Resolves when the jobs that are running now have ended. */
  async idle(): Promise<void> {
    await Promise.all(this.batches);
  }

  private async statusOf({ cert, running, status }: Slot): Promise<CertStatus> {
    const { engine } = this.parts;
    if (!status) return engine.status(cert);
    // Files that cannot be read are in the last result, and must not hide the other certificates.
    return running ? engine.status(cert).catch(() => status) : status;
  }

  private sweep(): void {
    for (let left = Math.min(SWEEP_SIZE, this.slots.length); left > 0; left--) {
      const slot = this.slots[this.sweepAt];
      this.sweepAt = (this.sweepAt + 1) % this.slots.length;
      if (!slot || slot.running || slot.nextRunAt === 0) continue;
      if (this.parts.stampOf(slot.cert) !== slot.stamp) slot.nextRunAt = 0;
    }
  }

  private async runBatch(due: Slot[]): Promise<void> {
    const open = new Map(due.map((slot) => [slot.cert.name, slot]));
    for (const slot of due) {
      slot.running = true;
      // Stamped before the job, so that a change made while it runs is still noticed.
      slot.stamp = this.parts.stampOf(slot.cert);
    }
    const onResult = (result: JobResult): void => {
      const slot = open.get(result.name);
      if (!slot) return;
      open.delete(result.name);
      this.finish(slot, result);
    };
    try {
      const certs = due.map((slot) => slot.cert);
      (await this.parts.engine.run(certs, { mode: 'daemon', onResult })).forEach(onResult);
    } catch (cause) {
      const { message, code, hint } = toCertkeepError(cause);
      if (!this.context.signal.aborted) this.context.log.error(message, { code, hint });
    }
    for (const slot of open.values()) {
      slot.running = false;
      slot.nextRunAt = this.context.clock.now() + MINUTE;
    }
  }

  private finish(slot: Slot, result: JobResult): void {
    const stamp = this.parts.stampOf(slot.cert);
    slot.reruns = stamp === slot.stamp ? 0 : slot.reruns + 1;
    const now = this.context.clock.now();
    slot.nextRunAt = slot.runAgain ? 0 : nextLook(result, now);
    if (slot.reruns > PROMPT_RERUNS) {
      slot.stamp = stamp;
      slot.nextRunAt = Math.min(slot.nextRunAt, now + SECOND * 2 ** (slot.reruns - PROMPT_RERUNS));
    }
    slot.running = slot.runAgain = false;
    const previous = slot.status;
    slot.status = result.status;
    if (!this.context.signal.aborted) this.parts.onResult(result, previous);
  }
}

/** A job may have nothing to do for days while its status changes, so those moments count too. */
function nextLook(result: JobResult, now: number): number {
  const lifetime = lifetimeOf(result.status);
  const renewAt = Date.parse(result.status.renewAt ?? '');
  const milestones = lifetime ? [renewAt, lifetime.nearEnd, lifetime.end + 1] : [];
  return Math.min(result.nextRunAt, now + HOUR, ...milestones.filter((time) => time > now));
}
