import type { Solver } from '../challenges/solver.js';
import type { Solvers } from '../challenges/solvers.js';
import type { CertSettings, Config } from '../config/settings.js';
import { settingsDigest } from '../state/digests.js';
import { type Store, withLock } from '../state/store.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, errnoOf, messageOf } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';
import { alone, type Holding, type Cluster, type Lease } from './cluster.js';
import { follow, Health } from './follow.js';
import { Holders, hostIdOf } from './holders.js';
import { Note, NOTES, OUTVOTED, readNote } from './notes.js';
import { PostgresStore } from './postgres/store.js';
import { Responder } from './responder.js';
import { sameJson } from './shared-cert.js';
import { CERTS, SharedRecord } from './shared-record.js';
import { spreadSolver, takingTlsTurns } from './spread.js';

/** What a host may have made before it was given a shared store. The first to upload one wins. */
const HOST_MADE = ['accounts', 'local-ca'];

/** Advisory locks come out of a table that the whole server shares, of some 6,400 by default. */
const LOCKS_AT_ONCE = 200;

/** `current` gives the config in force, whose `store` does not change. */
export async function openCluster(
  current: () => Config,
  host: Store,
  context: Context,
): Promise<Cluster> {
  const { store } = current();
  if (!store) return alone(host);
  const hostId = await hostIdOf(host, context.signal);
  return new SharedHost(new PostgresStore(store, context), { current, host, hostId, context });
}

interface Surroundings {
  current: () => Config;
  host: Store;
  hostId: string;
  context: Context;
}

class SharedHost implements Cluster {
  private readonly health: Health;
  private readonly holders: Holders;
  private readonly notes = new Map<string, Note | undefined>();
  private readonly revisions = new Map<string, string | undefined>();
  private readonly withinLockLimit = createLimiter(LOCKS_AT_ONCE);
  private uploaded = false;
  private responder: Responder | undefined;
  private following: Promise<() => void> | undefined;

  constructor(
    readonly store: PostgresStore,
    private readonly here: Surroundings,
  ) {
    this.health = new Health(store.link, here.host, here.context);
    this.holders = new Holders(store.link, here.host, here.hostId);
  }

  async refresh(certs: CertSettings[]): Promise<void> {
    const names = certs.map(({ name }) => name);
    for (const name of names) await this.loadNote(name);
    await this.health.attempt(async () => {
      await this.uploadAccounts();
      const revisions = await this.store.revisions(CERTS, names);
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
      const shared = new SharedRecord(cert, await this.loadNote(cert.name), this.store, context);
      const record = await shared.begin(holding);
      let finished = false;
      try {
        const result = await work({
          record,
          superseded: shared.outvoted,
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
      await this.uploadAccounts();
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
    const { store, responder } = this;
    const { hostId } = this.here;
    const spread = spreadSolver(cert, solver, { store, responder, context, hostId });
    return takingTlsTurns(spread, store, context.signal);
  }

  async watch(solvers: Solvers, onChange: (names: string[]) => void): Promise<void> {
    const { store, health } = this;
    const { current, hostId, context } = this.here;
    const certs = (): CertSettings[] => current().certs;
    const responder = new Responder({ store, hostId, certs, solvers, context });
    const findChanged = async (): Promise<string[]> => {
      const revisions = await store.revisions(CERTS);
      return [...this.notes]
        .filter(([name, note]) => note?.revision !== revisions.get(name))
        .map(([name]) => name);
    };
    this.responder = responder;
    this.following = follow({ link: store.link, health, responder, findChanged, onChange });
    await this.following;
  }

  error(): CertkeepError | undefined {
    return this.health.problem;
  }

  async close(): Promise<void> {
    await this.health.close();
    await this.store.close();
    (await this.following)?.();
    await this.responder?.close();
  }

  private async uploadAccounts(): Promise<void> {
    if (this.uploaded) return;
    for (const collection of HOST_MADE) {
      for (const id of await this.here.host.list(collection)) {
        const value = await this.here.host.get(collection, id).catch((error: unknown) => {
          // A lost account is made again, but a lost local CA must not be replaced unasked.
          if (collection !== 'accounts' || errnoOf(error) !== 'record-corrupt') throw error;
        });
        if (value !== undefined) await this.store.putIfAbsent(collection, id, value);
      }
    }
    this.uploaded = true;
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
      const { message, code, hint } = OUTVOTED;
      context.log.warn(message, { cert: cert.name, code, hint });
    }
    if (!sameJson(note, earlier)) await host.put(NOTES, cert.name, note);
    this.notes.set(cert.name, note);
    await this.installed(cert, note.fingerprint);
  }
}
