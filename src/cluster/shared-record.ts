import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { attemptDigestOf, settingsDigest } from '../state/digests.js';
import type { CertRecord } from '../state/records.js';
import type { Context } from '../system/context.js';
import { CertkeepError, errnoOf } from '../system/errors.js';
import { packAdditions, unpackAdditions } from './additions.js';
import type { Holding } from './cluster.js';
import type { Note } from './notes.js';
import { newRevision, timeAfter, timeOfRevision } from './postgres/sealing.js';
import type { PostgresStore } from './postgres/store.js';
import { CHALLENGES } from './responder.js';
import {
  givenBack,
  isSuperseded,
  NOTHING_SHARED,
  sameJson,
  SharedCert,
  toLocal,
  toShared,
  type Viewpoint,
} from './shared-cert.js';

export const CERTS = 'certs';

/** This host's dealings with one shared certificate, for as long as it holds that one's lock. */
export class SharedRecord implements Viewpoint {
  readonly settings: string;
  readonly backOff: string;
  private tookOver = false;
  private shared = NOTHING_SHARED;
  /** What the store has, which differs from `shared` until that has been given back. */
  private stored = NOTHING_SHARED;
  private revision: string | undefined;
  private fingerprint: string | undefined;

  constructor(
    readonly cert: CertSettings,
    private readonly earlier: Note | undefined,
    private readonly store: PostgresStore,
    private readonly context: Context,
  ) {
    this.settings = settingsDigest(cert);
    // TLS and signed DNS updates go by the host's own clock, and fail there alone if it is wrong.
    this.backOff = this.settings + (store.link.clock.skew() === 0 ? '' : ' clock-wrong');
  }

  get superseded(): boolean {
    return isSuperseded(this.shared, this.settings, this.earlier?.settled);
  }

  /** Uploads what only this host has, and resolves with the record that it should now keep. */
  async begin(holding: Holding): Promise<CertRecord> {
    await this.load(holding);
    this.tookOver = Boolean(this.shared.order?.challenges.length);
    const history = this.earlier?.history;
    const back = givenBack(
      { shared: this.shared, writtenAt: timeOfRevision(this.revision) },
      holding,
      history,
    );
    if (back) {
      this.shared = back.shared;
      this.context.log.info('giving it back to the shared store', { cert: this.cert.name });
    }
    const record =
      back?.record ?? (this.revision === undefined ? holding.record : await this.merge(holding));
    // Under its old date, so that a host that saw a later state still gives that back.
    await this.publish({ ...holding, record }, back && history?.at);
    return sameJson(record, holding.record) ? holding.record : record;
  }

  async publish(holding: Holding, writtenAt?: number): Promise<void> {
    this.fingerprint = holding.fingerprint;
    const next = toShared(this.shared, holding, this);
    if (sameJson(next, this.stored)) return;
    const packed = packAdditions(next);
    const revision = newRevision(
      writtenAt ?? timeAfter(this.revision, this.store.link.clock.now()),
    );
    const write = (): Promise<string> => this.store.write(CERTS, this.cert.name, packed, revision);
    this.revision = await write().catch(async (error: unknown) => {
      if (errnoOf(error) !== 'store-lock-lost' || !(await this.regainLock(packed))) throw error;
      return write();
    });
    this.shared = this.stored = next;
  }

  /** A dead host's answers stay up until the lease ends, since the CA may still ask for them. */
  async end(): Promise<void> {
    if (this.tookOver) await this.store.delete(CHALLENGES, this.cert.name);
  }

  /** Without `finished`, the note has no revision, and so the next run takes the lock again. */
  note(finished: boolean): Note {
    const { settings, superseded, earlier, fingerprint } = this;
    const { stored } = this;
    const history = {
      current: stored.current?.issued.fingerprint,
      replaced: stored.replaced,
      settings: stored.settings,
      at: timeOfRevision(this.revision),
    };
    return {
      history: this.revision === undefined ? earlier?.history : history,
      revision: finished ? this.revision : undefined,
      fingerprint,
      settings,
      settled: superseded || this.shared.settings[0] === settings ? settings : earlier?.settled,
      outvotedAt: superseded ? (earlier?.outvotedAt ?? this.context.clock.now()) : undefined,
    };
  }

  private async load(holding: Holding): Promise<void> {
    const { name } = this.cert;
    const found = await this.store.read(CERTS, name).catch((error: unknown) => {
      // A host that has a certificate mends the record with it. One that has none must not order.
      if (errnoOf(error) !== 'record-corrupt' || holding.fingerprint === undefined) throw error;
      this.context.log.warn('its shared record is damaged, and is replaced', { cert: name });
      return undefined;
    });
    if (!found) return;
    // It has passed authentication, so a certkeep wrote it.
    if (!v.is(SharedCert, found.value)) {
      throw new CertkeepError('store-version', 'its shared record is in an unknown format', {
        hint: 'Run the same release of certkeep on this host as on the others.',
      });
    }
    this.shared = this.stored = unpackAdditions(found.value);
    this.revision = found.revision;
  }

  /**
   * A back-off ends early when the host's paths or credentials change. Those may differ between
   * hosts, so another host's failure is taken as one made with what this host has now.
   */
  private async merge(holding: Holding): Promise<CertRecord> {
    const record = toLocal(this.shared, holding, this);
    if (!record.failure) return record;
    const known = holding.record.failure;
    const digest =
      known?.error.at === record.failure.error.at
        ? known.digest
        : await attemptDigestOf(this.cert, this.context);
    return { ...record, failure: { ...record.failure, digest } };
  }

  /** After a broken connection this host may go on only if no other host has changed the record. */
  private regainLock(next: SharedCert): Promise<boolean> {
    const { name } = this.cert;
    return this.store.lockAgain(CERTS, name, async () => {
      const found = await this.store.read(CERTS, name);
      // Our own write may have arrived although its reply did not.
      return found?.revision === this.revision || sameJson(found?.value, next);
    });
  }
}
