import * as v from 'valibot';
import type { Config, NotifyTarget } from '../config/settings.js';
import type { JobResult } from '../reconcile/engine.js';
import { openFileStore } from '../state/files.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, toCertkeepError } from '../system/errors.js';
import { HOUR, MINUTE, SECOND } from '../system/time.js';
import {
  EVENT_KINDS,
  newsOf,
  observeCert,
  observeStore,
  type Observation,
  type StoreError,
} from './events.js';
import { send, targetId } from './targets.js';

const COLLECTION = 'notified';
const STORE_ID = '_shared-store';
/** For each certificate. A target that stays down gets the latest ones when it is back. */
const MOST_UNSENT = 20;
const LONGEST_PAUSE = HOUR;

const optionalText = v.nullable(v.string());
const RecordSchema = v.object({
  told: v.array(v.string()),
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

interface Channel {
  id: string;
  target: NotifyTarget;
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
      // A reload ends a back-off: the file with a webhook's URL may have been mended.
      return Object.assign(kept, { failures: 0, retryAt: 0 });
    });
    for (const entry of [...this.records.values()].flatMap((record) => record.unsent)) {
      // A target that was corrected in the config still gets what the wrong one could not.
      const kept = entry.targets.filter((id) => byId.has(id));
      entry.targets = kept.length > 0 ? kept : [...byId.keys()];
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
  async deliver(): Promise<void> {
    const now = this.context.clock.now();
    for (const channel of this.channels) {
      // A longer pause was planned before the clock was set back.
      const pausing = channel.retryAt > now && channel.retryAt <= now + LONGEST_PAUSE;
      if (channel.sending || pausing) continue;
      channel.sending = this.drain(channel).finally(() => (channel.sending = undefined));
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

  private note(id: string, observation: Observation): void {
    if (this.channels.length === 0) return;
    const record = this.records.get(id) ?? { told: [], unsent: [] };
    const { notices, told } = newsOf(observation, record.told);
    if (notices.length === 0) return;
    const at = new Date(this.context.clock.now()).toISOString();
    const targets = this.channels.map((channel) => channel.id);
    const entries = notices.map((notice) => ({ targets, notice: { ...notice, at } }));
    record.told = told;
    record.unsent = [...record.unsent, ...entries].slice(-MOST_UNSENT);
    this.save(id, record);
  }

  private async drain(channel: Channel): Promise<void> {
    for (const id of [...this.records.keys()]) {
      const record = this.records.get(id);
      if (!record) continue;
      for (const entry of record.unsent.filter(({ targets }) => targets.includes(channel.id))) {
        if (!this.channels.includes(channel)) return;
        try {
          await send(channel.target, entry.notice, this.context);
        } catch (error) {
          this.backOff(channel, toCertkeepError(error));
          // To the back, so that one notice that is always refused does not hold up the rest.
          this.records.delete(id);
          this.records.set(id, record);
          return;
        }
        channel.failures = 0;
        entry.targets = entry.targets.filter((target) => target !== channel.id);
        record.unsent = record.unsent.filter(({ targets }) => targets.length > 0);
        this.save(id, record);
      }
    }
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
    const empty = record.told.length === 0 && record.unsent.length === 0;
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
  await notifier.deliver();
}
