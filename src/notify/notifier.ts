import * as v from 'valibot';
import { EVENT_KINDS } from '../config/schema.js';
import type { Config, EventKind, NotifyTarget } from '../config/settings.js';
import type { JobResult } from '../reconcile/engine.js';
import { openFileStore } from '../state/files.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, toCertkeepError } from '../system/errors.js';
import { HOUR, MINUTE, SECOND } from '../system/time.js';
import {
  awaitsRecovery,
  takenAs,
  newsOf,
  observeCert,
  observeStore,
  type Observation,
  type StoreError,
} from './events.js';
import { causeOf, isComplete, merge } from './groups.js';
import { eventsOf, send, targetId } from './targets.js';

const COLLECTION = 'notified';
const STORE_ID = '_shared-store';
/** For each certificate. A target that stays down gets the latest ones when it is back. */
const MOST_UNSENT = 20;
const LONGEST_PAUSE = HOUR;

const optionalText = v.nullable(v.string());
const RecordSchema = v.object({
  told: v.array(v.string()),
  fallback: v.optional(v.boolean()),
  unsent: v.array(
    v.object({
      targets: v.array(v.string()),
      notice: v.object({
        event: v.picklist(EVENT_KINDS),
        cert: optionalText,
        code: optionalText,
        message: v.string(),
        hint: optionalText,
        notAfter: optionalText,
        at: v.string(),
      }),
    }),
  ),
});
type Notified = v.InferOutput<typeof RecordSchema>;

/** An entry that a channel has yet to send, as that channel takes it. */
interface Queued {
  id: string;
  record: Notified;
  entry: Notified['unsent'][number];
  notice: Notified['unsent'][number]['notice'];
}
type Group = [Queued, ...Queued[]];

interface Channel {
  id: string;
  target: NotifyTarget;
  events: EventKind[];
  failures: number;
  retryAt: number;
  sending?: Promise<void> | undefined;
}

/** Tells each target of each change once. What was told and what is unsent outlive a restart. */
export class Notifier {
  private readonly records = new Map<string, Notified>();
  private channels: Channel[] = [];
  private storeKeys: string[] = [];
  private writes = Promise.resolve();

  constructor(
    private readonly store: Store,
    private readonly context: Context,
  ) {}

  /** Call it first, and after each reload. A target that stays keeps what it is being sent. */
  async setTargets(targets: NotifyTarget[]): Promise<void> {
    const byId = new Map(targets.map((target) => [targetId(target), target]));
    if (byId.size === 0) this.records.clear();
    else if (this.channels.length === 0) await this.load();
    this.channels = [...byId].map(([id, target]) => {
      const kept = this.channels.find((channel) => channel.id === id) ?? { id, target };
      const events = targets.filter((each) => targetId(each) === id).flatMap(eventsOf);
      // A reload ends a back-off: the file with a webhook's URL may have been mended.
      return Object.assign(kept, { target, events, failures: 0, retryAt: 0 });
    });
    for (const record of this.records.values()) {
      for (const entry of record.unsent) {
        const takers = this.takersOf(entry.notice.event).map(({ id }) => id);
        // A target that was corrected in the config still gets what the wrong one could not.
        const kept = entry.targets.filter((id) => byId.has(id));
        entry.targets = kept.length > 0 ? kept.filter((id) => takers.includes(id)) : takers;
      }
      record.unsent = record.unsent.filter(({ targets }) => targets.length > 0);
    }
  }

  noteResult(result: JobResult): void {
    const seen = observeCert(result, this.context.clock.now());
    // The store's error shows in every certificate's status, and is one event all the same.
    for (const key of this.storeKeys) seen.wrong.delete(key);
    this.note(result.name, seen);
  }

  /** Call it before noting the results that the error has touched. */
  noteStore(error: StoreError | undefined): void {
    const seen = observeStore(error);
    this.storeKeys = [...seen.wrong.keys()];
    this.note(STORE_ID, seen);
  }

  get unsentCount(): number {
    return [...this.records.values()].reduce((sum, record) => sum + record.unsent.length, 0);
  }

  /** Sends what is unsent to each target that is not backing off. Never rejects. */
  async deliver({ waitsForGroups = true } = {}): Promise<void> {
    const now = this.context.clock.now();
    for (const channel of this.channels) {
      // A longer pause was planned before the clock was set back.
      const pausing = channel.retryAt > now && channel.retryAt <= now + LONGEST_PAUSE;
      if (channel.sending || pausing) continue;
      const draining = this.drain(channel, waitsForGroups);
      channel.sending = draining.finally(() => (channel.sending = undefined));
    }
    await this.idle();
  }

  async idle(): Promise<void> {
    for (const channel of this.channels) await channel.sending;
    await this.writes;
  }

  /** Reads what earlier runs left. An unreadable record costs at most a repeated notification. */
  private async load(): Promise<void> {
    await this.writes;
    for (const id of await this.store.list(COLLECTION).catch(() => [])) {
      const record = await this.store.get(COLLECTION, id).catch(() => undefined);
      if (v.is(RecordSchema, record)) this.records.set(id, record);
    }
  }

  private takersOf(event: EventKind): Channel[] {
    return this.channels.filter(({ events }) => takenAs(event, events));
  }

  private note(id: string, observation: Observation): void {
    if (this.channels.length === 0) return;
    const record = this.records.get(id) ?? { told: [], unsent: [] };
    const { notices, told, fallback } = newsOf(observation, record);
    if (notices.length === 0 && fallback === record.fallback) return;
    const at = new Date(this.context.clock.now()).toISOString();
    const entries = notices.flatMap((notice) => {
      const targets = this.takersOf(notice.event)
        .filter(({ events }) => notice.event !== 'recovery' || awaitsRecovery(record.told, events))
        .map((channel) => channel.id);
      return targets.length > 0 ? { targets, notice: { ...notice, at } } : [];
    });
    if (entries.length + told.length + record.told.length === 0 && fallback === record.fallback) {
      return;
    }
    const unsent = [...record.unsent, ...entries].slice(-MOST_UNSENT);
    this.save(id, Object.assign(record, { told, fallback, unsent }));
  }

  /** The oldest entry of each certificate, so that its events arrive in order. */
  private nextGroups(channel: Channel, waitsForGroups: boolean): Group[] {
    const { target, events } = channel;
    const merges = target.group ?? 'email' in target;
    const groups = new Map<string, Group>();
    for (const [id, record] of this.records) {
      const entry = record.unsent.find(({ targets }) => targets.includes(channel.id));
      if (!entry) continue;
      const event = takenAs(entry.notice.event, events) ?? entry.notice.event;
      const queued = { id, record, entry, notice: { ...entry.notice, event } };
      const key = merges ? causeOf(queued.notice) : id;
      if (!groups.get(key)?.push(queued)) groups.set(key, [queued]);
    }
    const now = this.context.clock.now();
    const isReady = (group: Group): boolean =>
      isComplete(
        group.map(({ notice }) => notice),
        now,
      );
    return [...groups.values()].filter((group) => !merges || !waitsForGroups || isReady(group));
  }

  private async drain(channel: Channel, waitsForGroups: boolean): Promise<void> {
    for (;;) {
      const groups = this.nextGroups(channel, waitsForGroups);
      if (groups.length === 0) return;
      for (const group of groups) {
        if (!this.channels.includes(channel) || !(await this.sendGroup(channel, group))) return;
      }
    }
  }

  private async sendGroup(channel: Channel, group: Group): Promise<boolean> {
    const [first, ...rest] = group;
    try {
      const message = merge([first.notice, ...rest.map(({ notice }) => notice)]);
      const refusal = await send(channel.target, message, this.context);
      if (refusal)
        this.context.log.warn(refusal.message, { code: refusal.code, hint: refusal.hint });
    } catch (error) {
      this.backOff(channel, toCertkeepError(error));
      // To the back, so that one notice that is always refused does not hold up the rest.
      for (const { id, record } of group) if (this.records.delete(id)) this.records.set(id, record);
      return false;
    }
    channel.failures = 0;
    for (const { id, record, entry } of group) {
      entry.targets = entry.targets.filter((target) => target !== channel.id);
      record.unsent = record.unsent.filter(({ targets }) => targets.length > 0);
      this.save(id, record);
    }
    return true;
  }

  private backOff(channel: Channel, error: CertkeepError): void {
    if (this.context.signal.aborted) return;
    const now = this.context.clock.now();
    const delay = Math.min(2 * SECOND * 3 ** channel.failures++, 15 * MINUTE);
    channel.retryAt = Math.max(now + delay, Math.min(error.retryAt ?? 0, now + LONGEST_PAUSE));
    const { message, code, hint } = error;
    const warning = `a notification was not sent, and will be tried again: ${message}`;
    this.context.log.warn(warning, { code, hint });
  }

  private save(id: string, record: Notified): void {
    const empty = record.told.length === 0 && record.unsent.length === 0 && !record.fallback;
    if (empty) this.records.delete(id);
    else this.records.set(id, record);
    // A full disk is worth a notification, so a failed write must not stop one.
    this.writes = this.writes
      .then(() =>
        empty ? this.store.delete(COLLECTION, id) : this.store.put(COLLECTION, id, record),
      )
      .catch((cause: unknown) => {
        const { message, code, hint } = toCertkeepError(cause);
        this.context.log.warn(`cannot record a notification: ${message}`, { code, hint });
      });
  }
}

/** A lost lock is the one error of the store that concerns a single certificate. */
function storeErrorIn(results: JobResult[]): StoreError | undefined {
  return results
    .flatMap(({ error, status }): StoreError | [] => error ?? status.lastError ?? [])
    .find(({ code }) => code.startsWith('store-') && code !== 'store-lock-lost');
}

/** For a single run: one try at each notification. The next run sends what is left. */
export async function notifyOnce(config: Config, results: JobResult[], context: Context) {
  const notifier = new Notifier(openFileStore(config.stateDir), context);
  await notifier.setTargets(config.notify);
  if (config.store) notifier.noteStore(storeErrorIn(results));
  for (const result of results) notifier.noteResult(result);
  await notifier.deliver({ waitsForGroups: false });
}
