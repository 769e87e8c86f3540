// When the daemon looks at what is served, and when it rehearses. Each look ends in a record and
// a job, whose result brings the findings to the status and the notifier, and plans the next look.
import { hostname } from 'node:os';
import type { CertSettings, Config } from '../config/settings.js';
import type { CertStatus, Engine, JobResult } from '../reconcile/engine.js';
import { lifetimeOf } from '../reconcile/expiry.js';
import { digestOf } from '../state/digests.js';
import type { FileStore } from '../state/files.js';
import { forCert, type Context } from '../system/context.js';
import { toCertkeepError } from '../system/errors.js';
import { DAY, HOUR, MINUTE, SECOND } from '../system/time.js';

/** A service gets this long after a reload, or after a look that found it amiss. */
const SETTLE_MS = 30 * SECOND;
const WHILE_AMISS_MS = 10 * MINUTE;
const MOST_UNDER_WAY = 32;
/** Rehearsals go at 40 names a minute, to leave a DNS host's rate limit to the orders. */
const NAMES_AT_ONCE = 20;
const PAUSE_PER_NAME_MS = 1.5 * SECOND;

interface Entry {
  cert: CertSettings;
  status?: CertStatus;
  watchAt: number;
  rehearseAt: number;
  /** No look before this, whatever a result says that was on its way meanwhile. */
  quietUntil: number;
  watching: boolean;
  /** When its last rehearsal ended, even if that could not be recorded. */
  rehearsedAt: number;
}

export interface MonitorParts {
  engine: Pick<Engine, 'solvers'>;
  host: FileStore;
  /** Where a CA fetches HTTP challenges. */
  httpPort: number;
  wake: (names: string[]) => void;
}

/** The first moment after `time` of a series that `key` shifts, the same across restarts. */
function nextInSeries(time: number, interval: number, ...key: unknown[]): number {
  const phase = (parseInt(digestOf(hostname(), key).slice(0, 8), 16) / 2 ** 32) * interval;
  return Math.ceil(phase + (Math.floor((time - phase) / interval) + 1) * interval);
}

/** `afresh` after a start or a reload, which may be the operator's way to say that it is mended. */
export function watchDueAt(status: CertStatus, now: number, afresh: boolean): number {
  if (!lifetimeOf(status) || status.hooksPending) return Infinity;
  const { watched } = status;
  const last = Date.parse(watched?.at ?? '');
  if (!watched || watched.serial !== status.serial || last > now) return now;
  const amiss = watched.addresses.filter(({ state }) => state === 'stale' || state === 'down');
  if (amiss.length === 0) return nextInSeries(last, HOUR, status.name);
  if (amiss.some(({ confirmed }) => !confirmed)) return last + SETTLE_MS;
  return afresh ? now : last + WHILE_AMISS_MS;
}

function intervalOf(status: CertStatus): number {
  const lifetime = lifetimeOf(status);
  return Math.min(7 * DAY, lifetime ? (lifetime.end - lifetime.start) / 10 : Infinity);
}

const retryPauseOf = (status: CertStatus): number => Math.min(HOUR, intervalOf(status) / 40);

/** Certificates that prove their names alike share a series: one cause is then found in one go. */
export function rehearsalDueAt(
  cert: CertSettings,
  status: CertStatus,
  now: number,
  afresh: boolean,
): number {
  const last = Date.parse(status.rehearsal?.at ?? status.notBefore ?? '');
  const failures = status.rehearsal?.failures ?? 0;
  if (status.rehearsal && (last > now || (afresh && failures > 0))) return now;
  if (failures > 0) return last + retryPauseOf(status) * Math.min(Math.ceil(failures / 3), 6);
  return nextInSeries(last, intervalOf(status), cert.ca.server, cert.challenge);
}

/** Some DNS hosts keep one record for a name, which a probe must not take from an order. */
function isClearOfOrders(status: CertStatus, now: number): boolean {
  const margin = Math.min(30 * MINUTE, intervalOf(status) / 2);
  return status.state === 'valid' && now + margin < Date.parse(status.renewAt ?? '');
}

/** Holds nothing, and loads nothing, for certificates without `verify` or `rehearse`. */
export class Monitor {
  private entries = new Map<string, Entry>();
  private readonly underWay = new Set<Promise<void>>();
  /** By `performance.now()`. */
  private nextRehearsalAt = 0;

  constructor(
    private config: Config,
    private readonly parts: MonitorParts,
    private readonly context: Context,
  ) {
    this.configure(config);
  }

  /** Nothing is due until a job has run with these settings. */
  configure(config: Config): void {
    this.config = config;
    const before = this.entries;
    this.entries = new Map();
    for (const cert of config.certs) {
      if (cert.verify.length === 0 && !cert.rehearse) continue;
      const entry = before.get(cert.name) ?? { quietUntil: 0, watching: false, rehearsedAt: 0 };
      const unplanned = { cert, status: undefined, watchAt: Infinity, rehearseAt: Infinity };
      this.entries.set(cert.name, Object.assign(entry, unplanned));
    }
  }

  noteResult({ name, action, status }: JobResult): void {
    const entry = this.entries.get(name);
    if (!entry) return;
    const { cert } = entry;
    const now = this.context.clock.now();
    const afresh = entry.status === undefined;
    entry.status = status;
    if (cert.verify.length > 0) {
      const reloaded = action === 'issued' || action === 'deployed';
      // The later time was planned before the clock was set back.
      if (reloaded || entry.quietUntil > now + WHILE_AMISS_MS) entry.quietUntil = now + SETTLE_MS;
      const dueAt = watchDueAt(status, now, afresh);
      const planned = status.hooksPending ? dueAt : Math.min(dueAt, entry.watchAt);
      entry.watchAt = Math.max(planned, entry.quietUntil);
    }
    if (cert.rehearse && isClearOfOrders(status, now)) {
      const earliest = Math.min(entry.rehearsedAt, now) + (afresh ? 0 : retryPauseOf(status));
      const dueAt = Math.max(rehearsalDueAt(cert, status, now, afresh), earliest);
      entry.rehearseAt = entry.rehearseAt <= now ? entry.rehearseAt : dueAt;
    } else entry.rehearseAt = Infinity;
  }

  /** Call it each second. What is overdue is caught up with at a steady pace. */
  startDue(isIdle: (name: string) => boolean): void {
    if (this.context.signal.aborted) return;
    const now = this.context.clock.now();
    let looks = Math.min(Math.ceil(this.entries.size / 1000), MOST_UNDER_WAY - this.underWay.size);
    let names = performance.now() < this.nextRehearsalAt ? NAMES_AT_ONCE : 0;
    const batch = new Map<Entry, string>();
    for (const entry of this.entries.values()) {
      const { cert, status, watchAt, rehearseAt } = entry;
      if (watchAt <= now && looks > 0 && !entry.watching) {
        looks--;
        this.track(this.watch(entry));
      }
      if (rehearseAt > now || names >= NAMES_AT_ONCE || !status?.serial) continue;
      if (!isClearOfOrders(status, now) || !isIdle(cert.name)) continue;
      names += status.domains.length;
      batch.set(entry, status.serial);
    }
    if (batch.size > 0) this.track(this.rehearse(batch, names));
  }

  /** Resolves when what is under way has ended, and its probes are down. */
  async idle(): Promise<void> {
    await Promise.all(this.underWay);
  }

  private track(work: Promise<void>): void {
    const tracked = work.finally(() => this.underWay.delete(tracked));
    this.underWay.add(tracked);
  }

  private async watch(entry: Entry): Promise<void> {
    const { cert } = entry;
    const context = forCert(this.context, cert.name);
    entry.watching = true;
    let pause = SETTLE_MS;
    try {
      await (await import('./watching.js')).watch({ cert, host: this.parts.host, context });
    } catch (error) {
      this.warn('what is served was not checked', error, context);
      pause = WHILE_AMISS_MS;
    }
    const quietUntil = context.clock.now() + pause;
    Object.assign(entry, { watching: false, watchAt: Infinity, quietUntil });
    this.parts.wake([cert.name]);
  }

  private async rehearse(batch: Map<Entry, string>, names: number): Promise<void> {
    const { config, context } = this;
    const { engine, host, httpPort } = this.parts;
    const serials = new Map([...batch].map(([{ cert }, serial]) => [cert, serial]));
    const nextAt = performance.now() + names * PAUSE_PER_NAME_MS;
    this.nextRehearsalAt = Infinity;
    try {
      const scope = { config, host, solvers: await engine.solvers(), httpPort, context };
      await (await import('./rehearsal.js')).rehearse(scope, serials);
    } catch (error) {
      this.warn('a rehearsal was not finished', error, context);
    }
    this.nextRehearsalAt = nextAt;
    const rehearsedAt = context.clock.now();
    for (const entry of batch.keys()) Object.assign(entry, { rehearseAt: Infinity, rehearsedAt });
    this.parts.wake([...serials.keys()].map(({ name }) => name));
  }

  private warn(what: string, cause: unknown, { log, signal }: Context): void {
    const { message, code, hint } = toCertkeepError(cause);
    if (!signal.aborted) log.warn(`${what}: ${message}`, { code, hint });
  }
}
