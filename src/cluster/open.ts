import type { Solver } from '../challenges/solver.js';
import type { Solvers } from '../challenges/solvers.js';
import type { CertSettings, Config } from '../config/settings.js';
import type { CertRecord } from '../state/records.js';
import { type Store, withLock } from '../state/store.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, errnoOf, messageOf } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';
import { follow } from './follow.js';
import { Health } from './health.js';
import { Holders, hostIdOf } from './holders.js';
import { PostgresStore } from './postgres/store.js';
import { Responder } from './responder.js';
import { settingsDigest } from './settings-digest.js';
import { sameJson } from './shared-cert.js';
import { alone, type Holding, type Sharing } from './sharing.js';
import { spreadSolver } from './spread.js';
import { Note, NOTES, OUTVOTED, readNote } from './status.js';
import { takingTlsTurns } from './tls-turns.js';
import { CERTS, Turn } from './turn.js';

/** What a host may have made before it was given a shared store. The first to upload one wins. */
const HOST_MADE = ['accounts', 'local-ca'];

/** Advisory locks come out of a table that the whole server shares, of some 6,400 by default. */
const LOCKS_AT_ONCE = 100;

export async function openSharing(config: Config, host: Store, context: Context): Promise<Sharing> {
  if (!config.store) return alone(host);
  const hostId = await hostIdOf(host, context.signal);
  return new SharedHost(new PostgresStore(config.store, context), {
    config,
    host,
    hostId,
    context,
  });
}

interface Surroundings {
  config: Config;
  host: Store;
  hostId: string;
  context: Context;
}

class SharedHost implements Sharing {
  private readonly health: Health;
  private readonly holders: Holders;
  private readonly notes = new Map<string, Note | undefined>();
  private readonly revisions = new Map<string, string | undefined>();
  private readonly turns = new Map<string, Turn>();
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

  differs(cert: CertSettings, { fingerprint }: Holding): boolean {
    if (this.problem()) return false;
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

  outvoted(cert: CertSettings): boolean {
    const note = this.turns.get(cert.name)?.note(false) ?? this.notes.get(cert.name);
    return note?.outvotedAt !== undefined && note.settings === settingsDigest(cert);
  }

  exclusively<T>(
    cert: CertSettings,
    holding: Holding,
    work: (record: CertRecord) => Promise<T>,
  ): Promise<T> {
    const { context } = this.here;
    const takeTurn = async (): Promise<T> => {
      const turn = new Turn(cert, await this.loadNote(cert.name), this.store, context);
      const record = await turn.begin(holding);
      this.turns.set(cert.name, turn);
      let finished = false;
      try {
        const result = await work(record);
        await turn.end();
        finished = true;
        return result;
      } finally {
        this.turns.delete(cert.name);
        await this.saveNote(cert, turn.note(finished));
      }
    };
    return this.withinLockLimit(async () => {
      await this.uploadAccounts();
      return withLock(this.store.lock(CERTS, cert.name, context.signal), takeTurn);
    });
  }

  async publish(cert: CertSettings, holding: Holding): Promise<void> {
    const turn = this.turns.get(cert.name);
    if (!turn) throw new Error('a shared record was saved outside its lock');
    await turn.publish(holding);
  }

  async installed(cert: CertSettings, fingerprint: string | undefined): Promise<void> {
    await this.holders.report(cert.name, fingerprint).catch((error: unknown) => {
      this.here.context.log.debug(`not yet listed as a holder: ${messageOf(error)}`, {
        cert: cert.name,
      });
    });
  }

  wrapSolver(cert: CertSettings, solver: Solver, context: Context): Solver {
    const { store, responder } = this;
    const { hostId } = this.here;
    const spread = spreadSolver(cert, solver, { store, responder, context, hostId });
    return takingTlsTurns(spread, store, context.signal);
  }

  async watch(solvers: Solvers, onChange: (names: string[]) => void): Promise<void> {
    const { store, health } = this;
    const { config, hostId, context } = this.here;
    const responder = new Responder({ store, hostId, certs: config.certs, solvers, context });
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

  problem(): CertkeepError | undefined {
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
