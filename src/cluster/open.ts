import type { Solver } from '../challenges/solver.js';
import type { Solvers } from '../challenges/solvers.js';
import type { CertSettings, Config } from '../config/settings.js';
import { settingsDigest } from '../state/digests.js';
import { type Store, withLock } from '../state/store.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, messageOf, toCertkeepError } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';
import { alone, type Holding, type Cluster, type Lease } from './cluster.js';
import { CopiedStore } from './copies.js';
import { follow, Health } from './follow.js';
import { Holders, hostIdOf } from './holders.js';
import { Membership, type Surroundings } from './membership.js';
import { memoryOf, Note, NOTES, readNote, SUPERSEDED } from './notes.js';
import type { LinkOptions, StoreFiles } from './postgres/link.js';
import { PostgresStore } from './postgres/store.js';
import { Responder } from './responder.js';
import { sameJson } from './shared-cert.js';
import { CERTS, SharedRecord } from './shared-record.js';
import { spreadSolver, takingTlsTurns } from './spread.js';

/** Advisory locks come out of a table that the whole server shares, of some 6,400 by default. */
const LOCKS_AT_ONCE = 200;

/** The database, and the same through this host's copies. Nothing is connected until first use. */
export function connectStore(
  files: StoreFiles,
  host: Store,
  context: Context,
  options?: LinkOptions,
) {
  const shared = new PostgresStore(files, context, { ...options, memory: memoryOf(host) });
  return { shared, copies: new CopiedStore(shared, host, context) };
}

/** `current` gives the config in force, whose `store` does not change. */
export async function openCluster(
  current: () => Config,
  host: Store,
  context: Context,
): Promise<Cluster> {
  const { store } = current();
  if (!store) return alone(host);
  const hostId = await hostIdOf(host, context.signal);
  const { shared, copies } = connectStore(store, host, context);
  return new SharedHost(shared, copies, { current, host, hostId, context });
}

class SharedHost implements Cluster {
  private readonly health: Health;
  private readonly holders: Holders;
  private readonly notes = new Map<string, Note | undefined>();
  private readonly revisions = new Map<string, string | undefined>();
  private readonly withinLockLimit = createLimiter(LOCKS_AT_ONCE);
  private readonly membership: Membership;
  private responder: Responder | undefined;
  private following: Promise<() => void> | undefined;

  constructor(
    private readonly database: PostgresStore,
    readonly store: CopiedStore,
    private readonly here: Surroundings,
  ) {
    this.health = new Health(database.link, here.host, here.context);
    this.holders = new Holders(database.link, here.host, here.hostId);
    this.membership = new Membership(database, store, here);
  }

  async refresh(certs: CertSettings[]): Promise<void> {
    const names = certs.map(({ name }) => name);
    for (const name of names) await this.loadNote(name);
    await this.health.attempt(async () => {
      await this.membership.attend();
      const revisions = await this.database.revisions(CERTS, names);
      for (const name of names) this.revisions.set(name, revisions.get(name));
      await this.holders.refresh(names);
    });
  }

  isBehind(cert: CertSettings, fingerprint: string | undefined): boolean {
    if (this.error()) return false;
    const note = this.notes.get(cert.name);
    const revision = this.revisions.get(cert.name);
    if (revision === undefined) return fingerprint !== undefined;
    return (
      note?.revision !== revision ||
      note.fingerprint !== fingerprint ||
      note.settings !== settingsDigest(cert) ||
      (fingerprint !== undefined && this.holders.reportedFor(cert.name) !== fingerprint)
    );
  }

  exclusively<T>(
    cert: CertSettings,
    holding: Holding,
    work: (lease: Lease) => Promise<T>,
  ): Promise<T> {
    const { context } = this.here;
    const underLock = async (): Promise<T> => {
      const shared = new SharedRecord(cert, await this.loadNote(cert.name), this.database, context);
      const record = await shared.begin(holding);
      await this.membership.gaveBack(cert.name);
      let finished = false;
      try {
        const result = await work({
          record,
          superseded: shared.superseded,
          publish: (next) => shared.publish(next),
          installed: (fingerprint) => this.installed(cert, fingerprint),
          spread: (solver, jobContext) => this.spread(cert, solver, jobContext),
        });
        await shared.end();
        finished = true;
        return result;
      } finally {
        await this.saveNote(cert, shared.note(finished));
      }
    };
    return this.withinLockLimit(async () => {
      await this.membership.attend();
      if (holding.fingerprint === undefined) await this.membership.awaitOthers(cert.name);
      return withLock(this.store.lock(CERTS, cert.name, context.signal), underLock);
    });
  }

  private async installed(cert: CertSettings, fingerprint: string | undefined): Promise<void> {
    await this.holders.report(cert.name, fingerprint).catch((error: unknown) => {
      this.here.context.log.debug(`not yet listed as a holder: ${messageOf(error)}`, {
        cert: cert.name,
      });
    });
  }

  private spread(cert: CertSettings, solver: Solver, context: Context): Solver {
    const { database: store, responder } = this;
    const { hostId } = this.here;
    const spread = spreadSolver(cert, solver, { store, responder, context, hostId });
    return takingTlsTurns(spread, store, context.signal);
  }

  async watch(solvers: Solvers, onChange: (names: string[]) => void): Promise<void> {
    const { database: store, health, membership } = this;
    const { current, hostId, context } = this.here;
    const certs = (): CertSettings[] => current().certs;
    const responder = new Responder({ store, hostId, certs, solvers, context });
    const findChanged = async (): Promise<string[]> => {
      const revisions = await store.revisions(CERTS);
      return [...this.notes]
        .filter(([name, note]) => note?.revision !== revisions.get(name))
        .map(([name]) => name);
    };
    const attend = async (): Promise<void> => {
      await membership.attend();
      await this.store.sync();
    };
    const onHosts = (): void => {
      onChange([...membership.heldUp]);
      membership.heldUp.clear();
    };
    membership.becomeDaemon();
    this.responder = responder;
    const { link } = store;
    this.following = follow({
      link,
      health,
      responder,
      hostId,
      attend,
      onHosts,
      findChanged,
      onChange,
    });
    await this.following;
  }

  async reread(): Promise<void> {
    await this.database.link.reread().catch((error: unknown) => {
      const { message, code, hint } = toCertkeepError(error);
      this.here.context.log.warn(`keeping the connection to the store: ${message}`, { code, hint });
    });
  }

  error(): CertkeepError | undefined {
    return this.health.error;
  }

  async close(): Promise<void> {
    await this.health.close();
    await this.store.close();
    (await this.following)?.();
    await this.responder?.close();
  }

  private async loadNote(name: string): Promise<Note | undefined> {
    const note = await readNote(Note, this.here.host.get(NOTES, name));
    this.notes.set(name, note);
    return note;
  }

  private async saveNote(cert: CertSettings, note: Note): Promise<void> {
    const { host, context } = this.here;
    const earlier = this.notes.get(cert.name);
    if (note.outvotedAt !== undefined && earlier?.outvotedAt === undefined) {
      const { message, code, hint } = SUPERSEDED;
      context.log.warn(message, { cert: cert.name, code, hint });
    }
    if (!sameJson(note, earlier)) await host.put(NOTES, cert.name, note);
    this.notes.set(cert.name, note);
    await this.installed(cert, note.fingerprint);
  }
}
