// Each host keeps a copy of the shared records that belong to no one certificate: accounts, the
// local CA, holds. It gives them back to a store that has lost them or gone back in time.
import * as v from 'valibot';
import { digestOf } from '../state/digests.js';
import type { Lock, Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { errnoOf, printable } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';
import { HOSTS } from './members.js';
import { readNote } from './notes.js';
import { IDENTITY } from './postgres/identity.js';
import { newRevision, timeAfter, timeOfRevision } from './postgres/sealing.js';
import type { PostgresStore, Revised } from './postgres/store.js';
import { CHALLENGES } from './responder.js';
import { sameJson } from './shared-cert.js';
import { CERTS } from './shared-record.js';

const COPIES = 'shared-copies';
const SET_ASIDE = 'set-aside';
const NOT_COPIED: string[] = [CERTS, CHALLENGES, HOSTS, IDENTITY[0]];
/** Never deleted, and also kept where a host without a shared store has them. */
const KEYS = ['accounts', 'local-ca'];
const HISTORY = 50;

const Copy = v.object({
  collection: v.string(),
  id: v.string(),
  value: v.unknown(),
  revision: v.string(),
  /** Revisions that this one has replaced. */
  earlier: v.array(v.string()),
  /** The store's id and epoch when it last had this revision. */
  store: v.string(),
  epoch: v.string(),
});
type Copy = v.InferOutput<typeof Copy>;

export const isCopied = (collection: string): boolean => !NOT_COPIED.includes(collection);
const nameOf = (collection: string, id: string): string => `${collection}.${digestOf(id)}`;

/** The shared store as the rest of certkeep uses it: what passes through is copied to this host. */
export class CopiedStore implements Store {
  private readonly inTurn = createLimiter(1);
  /** Undated revisions that this process has replaced. Once is all, so that no two hosts loop. */
  private readonly overruled = new Set<string>();

  constructor(
    private readonly shared: PostgresStore,
    private readonly host: Store,
    private readonly context: Context,
  ) {}

  get(collection: string, id: string): Promise<unknown> {
    if (!isCopied(collection)) return this.shared.get(collection, id);
    return this.inTurn(async () => (await this.settle(collection, id))?.value);
  }

  put(collection: string, id: string, value: unknown): Promise<void> {
    if (!isCopied(collection)) return this.shared.put(collection, id, value);
    return this.inTurn(async () => {
      await this.shared.link.session();
      const copy = await this.readCopy(nameOf(collection, id));
      const revision = newRevision(timeAfter(copy?.revision, this.shared.link.clock.now()));
      await this.shared.write(collection, id, value, revision);
      await this.keep(collection, id, { value, revision }, copy);
    });
  }

  delete(collection: string, id: string): Promise<void> {
    return this.inTurn(async () => {
      await this.shared.delete(collection, id);
      if (isCopied(collection)) await this.host.delete(COPIES, nameOf(collection, id));
    });
  }

  async list(collection: string): Promise<string[]> {
    if (KEYS.includes(collection)) await this.sync();
    return this.shared.list(collection);
  }

  lock(collection: string, id: string, signal: AbortSignal): Promise<Lock> {
    return this.shared.lock(collection, id, signal);
  }

  close(): Promise<void> {
    return this.shared.close();
  }

  /** Copies what is new in the store, and gives it what it lacks. One query if nothing differs. */
  sync(): Promise<void> {
    return this.inTurn(async () => {
      const rows = await this.shared.revisionsExcept(NOT_COPIED);
      const { epoch } = (await this.shared.link.session()).identity;
      const records = new Map<string, { collection: string; id: string; revision?: string }>();
      const add = (record: { collection: string; id: string }): void =>
        void records.set(nameOf(record.collection, record.id), record);
      for (const collection of KEYS) {
        for (const id of await this.host.list(collection)) add({ collection, id });
      }
      const copies = new Map<string, Copy | undefined>();
      for (const name of await this.host.list(COPIES)) copies.set(name, await this.readCopy(name));
      for (const copy of copies.values())
        if (copy) add({ collection: copy.collection, id: copy.id });
      rows.forEach(add);
      for (const [name, { collection, id, revision }] of records) {
        const copy = copies.get(name);
        if (copy && copy.revision === revision && copy.epoch === epoch) continue;
        await this.settle(collection, id).catch((error: unknown) => {
          // Whoever needs that record reports it.
          if (errnoOf(error) !== 'record-corrupt' || revision === undefined) throw error;
        });
      }
    });
  }

  private readCopy(name: string): Promise<Copy | undefined> {
    return readNote(Copy, this.host.get(COPIES, name));
  }

  /** Leaves the newer of the store's record and this host's copy on both sides. */
  private async settle(collection: string, id: string): Promise<Revised | undefined> {
    const { shared } = this;
    const copy = await this.readCopy(nameOf(collection, id));
    const found = await shared.read(collection, id).catch(async (error: unknown) => {
      if (errnoOf(error) !== 'record-corrupt' || !copy) throw error;
      return {
        value: undefined,
        revision: (await shared.revisions(collection, [id])).get(id) ?? '',
      };
    });
    const offer = await this.offerFor(collection, id, copy, found);
    if (offer) {
      await shared.replace(collection, id, offer, found?.revision);
      const name = printable(`${collection}/${id}`);
      if (copy) this.context.log.info(`gave ${name} back to the shared store`);
    }
    const standing = offer ? await shared.read(collection, id) : found;
    if (standing) await this.keep(collection, id, standing, copy);
    else if (copy && !offer) await this.host.delete(COPIES, nameOf(collection, id));
    return standing;
  }

  private async offerFor(
    collection: string,
    id: string,
    copy: Copy | undefined,
    found: Revised | undefined,
  ): Promise<Revised | undefined> {
    const { identity } = await this.shared.link.session();
    if (found) {
      const isBetter =
        copy?.store === identity.id && this.isNewer(copy, found.revision, identity.epoch);
      return isBetter || found.value === undefined ? copy : undefined;
    }
    // Unless the store has been restored, another host has deleted it.
    if (!KEYS.includes(collection)) return copy?.epoch === identity.epoch ? undefined : copy;
    if (copy) return copy;
    // Made before this host had a shared store. The first to be uploaded wins.
    const value = await this.host.get(collection, id).catch((error: unknown) => {
      // A lost account is made again, but a lost local CA must not be replaced unasked.
      if (collection !== 'accounts' || errnoOf(error) !== 'record-corrupt') throw error;
    });
    return value === undefined ? undefined : { value, revision: newRevision() };
  }

  /** Revisions have no date if schema 1's first release wrote them, or a host brought them along. */
  private isNewer(copy: Copy, revision: string, epoch: string): boolean {
    const [own, other] = [timeOfRevision(copy.revision), timeOfRevision(revision)];
    if (own !== undefined && other !== undefined) return own > other;
    const isNewer = copy.earlier.includes(revision) || (own !== undefined && copy.epoch !== epoch);
    if (!isNewer || this.overruled.has(epoch + revision)) return false;
    this.overruled.add(epoch + revision);
    return true;
  }

  private async keep(collection: string, id: string, record: Revised, before: Copy | undefined) {
    const { value, revision } = record;
    const { id: store, epoch } = (await this.shared.link.session()).identity;
    if (before?.revision === revision && before.epoch === epoch) return;
    const own = before?.store === store ? before : undefined;
    // An undated record in a restored store may be older than the copy that it replaces.
    const replaced =
      own?.epoch === epoch || timeOfRevision(revision) !== undefined ? own : undefined;
    if (KEYS.includes(collection)) await this.keepKey(collection, id, value, replaced);
    const earlier = [...(replaced ? [replaced.revision] : []), ...(own?.earlier ?? [])]
      .filter((other) => other !== revision)
      .slice(0, HISTORY);
    const copy: Copy = { collection, id, value, revision, earlier, store, epoch };
    await this.host.put(COPIES, nameOf(collection, id), copy);
  }

  /** A key that the store never had is set aside, and so is any local CA: clients may trust it. */
  private async keepKey(collection: string, id: string, value: unknown, before: Copy | undefined) {
    const own = await readNote(v.unknown(), this.host.get(collection, id));
    if (sameJson(own, value)) return;
    if (own !== undefined && (collection === 'local-ca' || !sameJson(own, before?.value))) {
      await this.host.put(SET_ASIDE, `${collection}.${digestOf(own)}`, own);
      this.context.log.warn(
        `the shared store has another ${printable(`${collection}/${id}`)}; this host's is now in .certkeep/${SET_ASIDE}`,
      );
    }
    await this.host.put(collection, id, value);
  }
}
