import { setMaxListeners } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import type { CertSettings } from '../config/settings.js';
import type { CertStatus, Engine, JobResult } from '../reconcile/engine.js';
import { isUsable, lifetimeOf } from '../reconcile/expiry.js';
import type { Context } from '../system/context.js';
import { toCertkeepError } from '../system/errors.js';
import { HOUR, MINUTE, SECOND } from '../system/time.js';

/** How long a job may go on under settings that have been replaced. */
export const GRACE_MS = 5 * SECOND;
/** All certificates' files are looked at within so many seconds, to mend damage in two minutes. */
const SWEEP_SECONDS = 110;
const SMALLEST_SWEEP = 16;
/** Longer than the time between two ticks. */
const LOOK_AHEAD_MS = 2 * MINUTE;
/** A job that changes files each time it runs is rerun at once this often, then ever later. */
const PROMPT_RERUNS = 3;

interface Job {
  ending: AbortController;
  /** Something changed while it ran, which it may not have seen. */
  runAgain: boolean;
  /** Set once its settings have been replaced. */
  grace?: NodeJS.Timeout;
}

interface Slot {
  cert: CertSettings;
  nextRunAt: number;
  job?: Job | undefined;
  /** From before its last job, so that a change made while that ran is still noticed. */
  stamp?: string;
  reruns: number;
  status?: CertStatus;
  /** The status in its last result. */
  reported?: CertStatus;
}

export interface SchedulerParts {
  engine: Pick<Engine, 'run' | 'stampOf'>;
  /** While it is false, no job starts on files that have changed: a newer config may be why. */
  isConfigSettled: () => boolean;
  onResult: (result: JobResult, previous: CertStatus | undefined) => void;
}

/** Decides when each certificate's job runs. What the job does is the engine's business. */
export class Scheduler {
  private slots = new Map<string, Slot>();
  /** Those that may be due before the next tick. */
  private readonly soon = new Set<Slot>();
  private readonly batches = new Set<Promise<void>>();
  private unswept: Iterator<Slot, undefined> = this.slots.values();

  constructor(
    private readonly parts: SchedulerParts,
    private readonly context: Context,
  ) {}

  /** Makes all of these due. Only a job whose settings have changed or gone is ended. */
  setCerts(certs: CertSettings[]): void {
    const before = this.slots;
    this.slots = new Map();
    for (const cert of certs) {
      const slot = before.get(cert.name) ?? { cert, nextRunAt: 0, reruns: 0 };
      before.delete(cert.name);
      if (slot.job && !isDeepStrictEqual(slot.cert, cert)) this.endAfterGrace(slot);
      slot.cert = cert;
      this.slots.set(cert.name, slot);
    }
    for (const removed of before.values()) this.endAfterGrace(removed);
    this.soon.clear();
    this.unswept = this.slots.values();
    this.wake();
  }

  /** Call it each minute, and after the clock has jumped. */
  lookAhead(): void {
    for (const slot of this.slots.values()) this.runAt(slot, slot.nextRunAt);
  }

  /** Call it each second: has a job run for each of the next few whose files have changed. */
  sweep(): void {
    const { size } = this.slots;
    const share = Math.max(SMALLEST_SWEEP, Math.ceil(size / SWEEP_SECONDS));
    for (let left = Math.min(share, size); left > 0; left--) {
      const slot = this.unswept.next().value ?? (this.unswept = this.slots.values()).next().value;
      if (!slot || slot.job || slot.nextRunAt === 0) continue;
      if (this.parts.engine.stampOf(slot.cert) !== slot.stamp) this.runAt(slot, 0);
    }
  }

  /** Starts the jobs whose time has come, and does not wait for them. */
  startDue(): void {
    if (this.context.signal.aborted) return;
    const now = this.context.clock.now();
    const jobs = new Map<Slot, Job>();
    let settled: boolean | undefined;
    for (const slot of this.soon) {
      if (slot.nextRunAt > now) continue;
      const stamp = this.parts.engine.stampOf(slot.cert);
      const changed = stamp !== slot.stamp || slot.reruns > 0;
      if (changed && !(settled ??= this.parts.isConfigSettled())) continue;
      this.soon.delete(slot);
      slot.stamp = stamp;
      slot.job = { ending: new AbortController(), runAgain: false };
      jobs.set(slot, slot.job);
    }
    if (jobs.size === 0) return;
    const batch = this.runBatch(jobs).finally(() => this.batches.delete(batch));
    this.batches.add(batch);
  }

  /** Makes these certificates due, or all of them. */
  wake(names: Iterable<string> = this.slots.keys()): void {
    for (const name of names) {
      const slot = this.slots.get(name);
      if (slot?.job) slot.job.runAgain = true;
      else if (slot) this.runAt(slot, 0);
    }
  }

  isIdle(name: string): boolean {
    return this.slots.get(name)?.job === undefined;
  }

  noteStatus(status: CertStatus): void {
    const slot = this.slots.get(status.name);
    if (slot) slot.status = status;
  }

  /** From memory. `unread` counts the certificates that have no status yet. */
  statuses(): { certs: CertStatus[]; unread: number } {
    const now = new Date(this.context.clock.now()).toISOString();
    const certs: CertStatus[] = [];
    for (const { status } of this.slots.values()) if (status) certs.push(asOf(status, now));
    return { certs, unread: this.slots.size - certs.length };
  }

  /** Resolves when the jobs that are running now have ended. */
  async idle(): Promise<void> {
    await Promise.all(this.batches);
  }

  private runAt(slot: Slot, time: number): void {
    slot.nextRunAt = time;
    if (slot.job || !this.has(slot)) return;
    if (time <= this.context.clock.now() + LOOK_AHEAD_MS) this.soon.add(slot);
  }

  private has(slot: Slot): boolean {
    return this.slots.get(slot.cert.name) === slot;
  }

  /** Its successor does not wait for it: the certificate's lock keeps the two apart. */
  private endAfterGrace(slot: Slot): void {
    const { job } = slot;
    if (!job) return;
    job.grace ??= setTimeout(() => {
      job.ending.abort();
      this.release(slot, 0);
    }, GRACE_MS).unref();
  }

  private release(slot: Slot, nextRunAt: number): void {
    const { job } = slot;
    clearTimeout(job?.grace);
    slot.job = undefined;
    this.runAt(slot, job?.runAgain ? 0 : nextRunAt);
  }

  private async runBatch(jobs: Map<Slot, Job>): Promise<void> {
    const byName = new Map([...jobs].map(([slot, job]) => [slot.cert.name, { slot, job }]));
    /** Undefined once the job has finished or was ended: what it says then no longer counts. */
    const slotOf = (name: string): Slot | undefined => {
      const started = byName.get(name);
      return started?.slot.job === started?.job ? started?.slot : undefined;
    };
    const onResult = (result: JobResult): void => {
      const slot = slotOf(result.name);
      if (slot) this.finish(slot, result);
    };
    const onStatus = (status: CertStatus): void => {
      const slot = slotOf(status.name);
      if (slot) slot.status = status;
    };
    const signalOf = ({ name }: CertSettings): AbortSignal => {
      const signal = byName.get(name)?.job.ending.signal ?? this.context.signal;
      setMaxListeners(0, signal);
      return signal;
    };
    // By hand, since AbortSignal.any keeps a trace of every job for as long as the daemon runs.
    const endAll = (): void => {
      for (const job of jobs.values()) job.ending.abort();
    };
    this.context.signal.addEventListener('abort', endAll);
    try {
      const certs = [...jobs.keys()].map((slot) => slot.cert);
      const options = { mode: 'daemon', onResult, onStatus, signalOf } as const;
      (await this.parts.engine.run(certs, options)).forEach(onResult);
    } catch (cause) {
      const { message, code, hint } = toCertkeepError(cause);
      if (!this.context.signal.aborted) this.context.log.error(message, { code, hint });
    }
    this.context.signal.removeEventListener('abort', endAll);
    for (const [slot, job] of jobs) {
      if (slot.job === job) this.release(slot, this.context.clock.now() + MINUTE);
    }
  }

  private finish(slot: Slot, result: JobResult): void {
    if (result.error && slot.job?.grace) {
      // The new settings may well be the cure, and their job tells if they are not.
      this.release(slot, 0);
      return;
    }
    const stamp = this.parts.engine.stampOf(slot.cert);
    slot.reruns = stamp === slot.stamp ? 0 : slot.reruns + 1;
    const now = this.context.clock.now();
    let nextRunAt = nextLook(result, now);
    if (slot.reruns > PROMPT_RERUNS) {
      slot.stamp = stamp;
      nextRunAt = Math.min(nextRunAt, now + SECOND * 2 ** (slot.reruns - PROMPT_RERUNS));
    } else if (slot.reruns > 0) nextRunAt = 0;
    this.release(slot, nextRunAt);
    const previous = slot.reported;
    slot.status = slot.reported = result.status;
    if (!this.context.signal.aborted && this.has(slot)) this.parts.onResult(result, previous);
  }
}

/** A certificate also expires while its job waits. Times in ISO 8601 sort as text. */
function asOf(status: CertStatus, now: string): CertStatus {
  if (!isUsable(status) || status.notAfter === null || status.notAfter >= now) return status;
  return { ...status, state: 'expired', needsAttention: true };
}

/** A job may have nothing to do for days while its status changes, so those moments count too. */
function nextLook(result: JobResult, now: number): number {
  const lifetime = lifetimeOf(result.status);
  const renewAt = Date.parse(result.status.renewAt ?? '');
  const milestones = lifetime ? [renewAt, lifetime.nearEnd, lifetime.end + 1] : [];
  return Math.min(result.nextRunAt, now + HOUR, ...milestones.filter((time) => time > now));
}
