import type { Config } from '../config/settings.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { createLimiter, sleep } from '../system/retry.js';
import { HOUR, SECOND } from '../system/time.js';
import type { CopiedStore } from './copies.js';
import {
  awaitedOf,
  introduce,
  isLatelyRestored,
  type Member,
  readMembers,
  restoredError,
} from './members.js';
import { Note, NOTES, readNote } from './notes.js';
import type { Session } from './postgres/identity.js';
import type { PostgresStore } from './postgres/store.js';
import { CERTS } from './shared-record.js';

/** Long enough for a running daemon to notice a restore, connect again and give back. */
const DAEMONS_RETURN_WITHIN = 20 * SECOND;

export interface Surroundings {
  current: () => Config;
  host: Store;
  hostId: string;
  context: Context;
}

/** This host's duties to the store as a whole: its copies, its record, and its part in a restore. */
export class Membership {
  /** The certificates that could not go on because other hosts are awaited. */
  readonly heldUp = new Set<string>();
  private readonly inTurn = createLimiter(1);
  private daemon = false;
  private session: Session | undefined;
  private told: { config: Config; state: string } | undefined;
  /** The certificates of which the restored store may lack what this host has. */
  private owed = new Set<string>();
  private waiting: Promise<Map<string, Member>> | undefined;
  private passedEpoch: string | undefined;
  private waitEndsAt: number | undefined;

  constructor(
    private readonly store: PostgresStore,
    private readonly copies: CopiedStore,
    private readonly here: Surroundings,
  ) {}

  becomeDaemon(): void {
    this.daemon = true;
  }

  /** Before any other use of a session. It costs nothing while nothing has changed. */
  attend(): Promise<void> {
    return this.inTurn(async () => {
      const session = await this.store.link.session();
      if (session !== this.session) await this.begin(session);
      const { hostId, current } = this.here;
      const { clock } = this.store.link;
      const config = current();
      const caughtUp = !config.certs.some(({ name }) => this.owed.has(name));
      const self = { hostId, config, daemon: this.daemon, caughtUp };
      const state = [self.daemon, caughtUp, clock.skew(), Math.floor(clock.now() / HOUR)].join();
      if (this.told?.config === config && this.told.state === state) return;
      await introduce(this.store, self);
      this.told = { config, state };
    });
  }

  async gaveBack(name: string): Promise<void> {
    if (this.owed.delete(name)) await this.attend();
  }

  /**
   * For a certificate that this host has no pair of: a restored store may offer a revoked one, or
   * none. Daemons are given a moment. A host that is new to the store goes no further without all.
   */
  async awaitOthers(name: string): Promise<void> {
    const { identity, isNewcomer } = await this.store.link.session();
    if (identity.epoch === this.passedEpoch) return;
    this.waiting ??= this.findAwaited().finally(() => (this.waiting = undefined));
    const awaited = await this.waiting;
    if (awaited.size > 0 && isNewcomer) {
      this.heldUp.add(name);
      throw restoredError(awaited);
    }
    this.passedEpoch = identity.epoch;
  }

  private async findAwaited(): Promise<Map<string, Member>> {
    const { link } = this.store;
    for (;;) {
      const { identity } = await link.session();
      if (!isLatelyRestored(identity, link.clock.now())) return new Map();
      const awaited = awaitedOf(await readMembers(this.store), identity, link.clock.now());
      awaited.delete(this.here.hostId);
      this.waitEndsAt ??= performance.now() + DAEMONS_RETURN_WITHIN;
      const mayCome = [...awaited.values()].some(({ daemon }) => daemon);
      if (!mayCome || performance.now() > this.waitEndsAt) return awaited;
      await sleep(SECOND / 2, this.here.context.signal);
    }
  }

  private async begin(session: Session): Promise<void> {
    const { host, current, context } = this.here;
    const { identity } = session;
    await this.copies.sync();
    const owed = new Set<string>();
    if (isLatelyRestored(identity, this.store.link.clock.now())) {
      const revisions = await this.store.revisions(CERTS);
      for (const { name } of current().certs) {
        const note = await readNote(Note, host.get(NOTES, name));
        if (note?.fingerprint && note.revision !== revisions.get(name)) owed.add(name);
      }
    }
    if (this.session && this.session.identity.epoch !== identity.epoch) {
      context.log.warn('the shared store has been restored; giving back what this host holds');
      this.waitEndsAt = undefined;
    }
    [this.session, this.owed, this.told] = [session, owed, undefined];
  }
}
