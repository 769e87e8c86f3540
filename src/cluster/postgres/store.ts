import { randomBytes } from 'node:crypto';
import type { Lock, Store } from '../../state/store.js';
import type { Context } from '../../system/context.js';
import { CertkeepError } from '../../system/errors.js';
import { Link, type StoreFiles } from './link.js';
import { Locks } from './locks.js';
import { CHANNEL, pooledError, type Session } from './schema.js';
import { seal, unseal } from './sealing.js';

/** Revisions are random, not counted, so that none is met again after a backup is restored. */
export interface Revised {
  value: unknown;
  revision: string;
}

// Each change is made only by the server process that the session began with, which is the one
// that holds its locks, and is announced as `collection/id` when it commits.
const ANNOUNCE = `SELECT pg_notify('${CHANNEL}', $2 || '/' || $3) WHERE pg_backend_pid() = $1`;
const INSERT = `
  INSERT INTO certkeep_records SELECT $2, $3, $4, $5 WHERE pg_backend_pid() = $1
  ON CONFLICT (collection, id)`;
const UPSERT = `${INSERT} DO UPDATE SET revision = $4, sealed = $5`;
const DELETE = `
  DELETE FROM certkeep_records WHERE pg_backend_pid() = $1 AND collection = $2 AND id = $3`;

export class PostgresStore implements Store {
  readonly link: Link;
  private readonly locks: Locks;

  constructor(files: StoreFiles, context: Context) {
    this.link = new Link(files, context);
    this.locks = new Locks(this.link);
  }

  async get(collection: string, id: string): Promise<unknown> {
    return (await this.read(collection, id))?.value;
  }

  read(collection: string, id: string): Promise<Revised | undefined> {
    return this.link.use(async ({ connection, dataKey }) => {
      const [row] = await connection.query<{ revision: string; sealed: Buffer }>(
        'SELECT revision, sealed FROM certkeep_records WHERE collection = $1 AND id = $2',
        [collection, id],
      );
      if (!row) return undefined;
      return { revision: row.revision, value: unseal(dataKey, `${collection}/${id}`, row.sealed) };
    });
  }

  async put(collection: string, id: string, value: unknown): Promise<void> {
    await this.write(collection, id, value);
  }

  /** Resolves with the new revision. */
  write(collection: string, id: string, value: unknown): Promise<string> {
    return this.insert(UPSERT, collection, id, value);
  }

  async putIfAbsent(collection: string, id: string, value: unknown): Promise<void> {
    await this.insert(`${INSERT} DO NOTHING`, collection, id, value);
  }

  delete(collection: string, id: string): Promise<void> {
    return this.change(DELETE, collection, id, () => []);
  }

  async list(collection: string): Promise<string[]> {
    return [...(await this.revisions(collection)).keys()];
  }

  /** Of the named records, or of all. */
  async revisions(collection: string, ids?: string[]): Promise<Map<string, string>> {
    const rows = await this.link.query<{ id: string; revision: string }>(
      `SELECT id, revision FROM certkeep_records
       WHERE collection = $1 AND ($2::text[] IS NULL OR id = ANY ($2))`,
      [collection, ids ?? null],
    );
    return new Map(rows.map((row) => [row.id, row.revision]));
  }

  lock(collection: string, id: string, signal: AbortSignal): Promise<Lock> {
    return this.locks.take(`${collection}/${id}`, signal);
  }

  /** For a lock that was lost with its connection. `isSafe` checks what happened meanwhile. */
  lockAgain(collection: string, id: string, isSafe: () => Promise<boolean>): Promise<boolean> {
    return this.locks.takeAgain(`${collection}/${id}`, isSafe);
  }

  close(): Promise<void> {
    return this.link.close();
  }

  private async insert(sql: string, collection: string, id: string, value: unknown) {
    const revision = randomBytes(9).toString('base64url');
    await this.change(sql, collection, id, ({ dataKey }) => [
      revision,
      seal(dataKey, `${collection}/${id}`, value),
    ]);
    return revision;
  }

  /** A locked record is changed through the session that holds its lock, or not at all. */
  private async change(
    sql: string,
    collection: string,
    id: string,
    moreValues: (session: Session) => unknown[],
  ): Promise<void> {
    const send = async (session: Session): Promise<void> => {
      const values = [session.pid, collection, id, ...moreValues(session)];
      const rows = await session.connection.query(`WITH change AS (${sql}) ${ANNOUNCE}`, values);
      if (rows.length === 0) throw pooledError();
    };
    const holder = this.locks.sessionOf(`${collection}/${id}`);
    if (!holder) return this.link.use(send);
    try {
      await send(holder);
    } catch (cause) {
      if (!holder.connection.lost) throw cause;
      throw new CertkeepError('store-lock-lost', 'lost the lock in the shared store', {
        hint: 'The connection to PostgreSQL broke. The next run carries on.',
        cause,
      });
    }
  }
}
