import type { Lock, Store } from '../../state/store.js';
import type { Context } from '../../system/context.js';
import { CertkeepError } from '../../system/errors.js';
import type { Session } from './identity.js';
import { Link, type LinkOptions, type StoreFiles } from './link.js';
import { Locks } from './locks.js';
import { CHANNEL, PLACE, pooledError } from './schema.js';
import { newRevision, seal, unseal } from './sealing.js';

export interface Revised {
  value: unknown;
  revision: string;
}

interface Row {
  collection: string;
  id: string;
  revision: string;
}

// Each change is made only by the server process that the session began with, which is the one
// that holds its locks, and only to the store as the session found it. It is announced as
// `collection/id` when it commits.
const ALLOWED = `pg_backend_pid() = $1 AND ${PLACE} = $4`;
const ANNOUNCE = `
  SELECT ${PLACE} AS place, pg_notify('${CHANNEL}', $2 || '/' || $3) WHERE pg_backend_pid() = $1`;
const UPSERT = `
  INSERT INTO certkeep_records SELECT $2, $3, $5, $6 WHERE ${ALLOWED}
  ON CONFLICT (collection, id) DO UPDATE SET revision = $5, sealed = $6`;
const REPLACE = `${UPSERT} WHERE certkeep_records.revision = $7`;
const DELETE = `DELETE FROM certkeep_records WHERE ${ALLOWED} AND collection = $2 AND id = $3`;

/** Never answers from tables that have been swapped under the session: it ends the session. */
async function select<Found extends Row>(
  { connection, place }: Session,
  { columns = '', where }: { columns?: string; where: string },
  values: unknown[],
): Promise<Found[]> {
  const rows = await connection.query<(Found | { id: null }) & { place: string | null }>(
    `SELECT place, collection, id, revision ${columns}
     FROM (SELECT ${PLACE} AS place OFFSET 0) AS store LEFT JOIN certkeep_records ON ${where}`,
    values,
  );
  if (rows[0]?.place !== place) throw connection.outdate();
  return rows.filter((row): row is Found & { place: string } => row.id !== null);
}

export class PostgresStore implements Store {
  readonly link: Link;
  private readonly locks: Locks;

  constructor(files: StoreFiles, context: Context, options?: LinkOptions) {
    this.link = new Link(files, context, options);
    this.locks = new Locks(this.link);
  }

  async get(collection: string, id: string): Promise<unknown> {
    return (await this.read(collection, id))?.value;
  }

  read(collection: string, id: string): Promise<Revised | undefined> {
    return this.link.use(async (session) => {
      const query = { columns: ', sealed', where: 'collection = $1 AND id = $2' };
      const [row] = await select<Row & { sealed: Buffer }>(session, query, [collection, id]);
      const { dataKey } = session;
      if (!row) return undefined;
      return { revision: row.revision, value: unseal(dataKey, `${collection}/${id}`, row.sealed) };
    });
  }

  async put(collection: string, id: string, value: unknown): Promise<void> {
    await this.write(collection, id, value);
  }

  /** Resolves with the new revision. */
  async write(collection: string, id: string, value: unknown, revision = newRevision()) {
    await this.insert(UPSERT, collection, id, { value, revision });
    return revision;
  }

  /** Does nothing if there is a record, and its revision is not the `expected` one. */
  replace(collection: string, id: string, record: Revised, expected?: string): Promise<void> {
    return this.insert(REPLACE, collection, id, record, expected ?? null);
  }

  delete(collection: string, id: string): Promise<void> {
    return this.change(DELETE, collection, id, () => []);
  }

  async list(collection: string): Promise<string[]> {
    return [...(await this.revisions(collection)).keys()];
  }

  /** Of the named records, or of all. */
  async revisions(collection: string, ids?: string[]): Promise<Map<string, string>> {
    const where = 'collection = $1 AND ($2::text[] IS NULL OR id = ANY ($2))';
    const values = [collection, ids ?? null];
    const rows = await this.link.use((session) => select(session, { where }, values));
    return new Map(rows.map((row) => [row.id, row.revision]));
  }

  revisionsExcept(collections: string[]): Promise<Row[]> {
    const where = 'collection <> ALL ($1)';
    return this.link.use((session) => select(session, { where }, [collections]));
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

  private insert(sql: string, collection: string, id: string, record: Revised, ...more: unknown[]) {
    return this.change(sql, collection, id, ({ dataKey }) => [
      record.revision,
      seal(dataKey, `${collection}/${id}`, record.value),
      ...more,
    ]);
  }

  /** A locked record is changed through the session that holds its lock, or not at all. */
  private async change(
    sql: string,
    collection: string,
    id: string,
    moreValues: (session: Session) => unknown[],
  ): Promise<void> {
    const send = async (session: Session): Promise<void> => {
      const { connection, pid, place } = session;
      const values = [pid, collection, id, place, ...moreValues(session)];
      const text = `WITH change AS (${sql}) ${ANNOUNCE}`;
      const [row] = await connection.query<{ place: string | null }>(text, values);
      if (!row) throw pooledError();
      if (row.place !== place) throw connection.outdate();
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
