import { CertkeepError } from '../../system/errors.js';
import { NOW, type StoreClock } from './clock.js';
import type { Connection } from './connection.js';
import { type Identities, newDataKey, openDataKey, sealDataKey } from './sealing.js';

const SCHEMA_VERSION = 1;
export const CHANNEL = 'certkeep';

/** First halves of two-part advisory locks, a key space apart from that of records' locks. */
const SCHEMA_LOCK = 0x636b0001;
export const DAEMON_LOCK = 0x636b0002;
export const HOST_LOCK = 0x636b0003;

/**
 * Where the store lies within PostgreSQL. No dump carries it, so it changes when one is restored,
 * when the tables are truncated, and with the data key. A physical replica has the same.
 */
export const PLACE = `(
  SELECT concat_ws('/', tableoid, xmin, pg_relation_filenode('certkeep_records')) FROM certkeep_meta)`;

const TABLES = `
  CREATE TABLE IF NOT EXISTS certkeep_meta (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    version integer NOT NULL,
    data_key bytea NOT NULL
  );
  CREATE TABLE IF NOT EXISTS certkeep_records (
    collection text NOT NULL,
    id text NOT NULL,
    revision text NOT NULL,
    sealed bytea NOT NULL,
    PRIMARY KEY (collection, id)
  );
  CREATE TABLE IF NOT EXISTS certkeep_holders (
    cert text NOT NULL,
    host_id text NOT NULL,
    host_name text NOT NULL,
    fingerprint text NOT NULL,
    PRIMARY KEY (cert, host_id)
  )`;

// A host that freezes or is cut off must not keep its locks. Servers before version 14 lack
// idle_session_timeout, which is why only settings that exist are set.
const SESSION_SETTINGS = `
  SELECT set_config(name, wanted, false) FROM pg_settings JOIN (VALUES
    ('statement_timeout', '10s'), ('idle_session_timeout', '60s'),
    ('idle_in_transaction_session_timeout', '60s'), ('tcp_keepalives_idle', '30'),
    ('tcp_keepalives_interval', '10'), ('tcp_keepalives_count', '3')
  ) AS settings (name, wanted) USING (name)`;

// A session can take its own advisory lock twice, so two processes must never share one. Each
// adds a mark, and a pooler that does not reset the session between clients shows by the second.
const MARK_SESSION = `SELECT set_config('certkeep.marks',
  left(concat(current_setting('certkeep.marks', true), 'x'), 2), false)`;
const READ_META = `
  SELECT *, pg_backend_pid() AS pid, current_setting('certkeep.marks', true) AS marks,
    ${NOW} FROM certkeep_meta`;

// A restore makes the tables first, and adds each one's primary key once its rows are in.
const READ_TABLES = `
  SELECT count(oid)::int AS tables, to_regclass('certkeep_meta') IS NOT NULL AS "hasMeta",
    count(*) FILTER (WHERE oid IN (SELECT indrelid FROM pg_index WHERE indisprimary))::int AS keyed
  FROM (SELECT to_regclass('certkeep_' || name)::oid AS oid
    FROM unnest(ARRAY['meta', 'records', 'holders']) AS name) AS found`;

export function pooledError(): CertkeepError {
  return new CertkeepError(
    'store-pooled',
    'the shared store does not keep one session per client',
    {
      hint: 'Connect to PostgreSQL directly, or through a pooler in session mode.',
    },
  );
}

/** What a database that holds no usable store has of one. */
type Remains = 'nothing' | 'some-tables' | 'restoring';

function emptyError(remains: Remains): CertkeepError {
  const message =
    remains === 'nothing'
      ? 'the database holds no shared store'
      : "the shared store's tables are incomplete, as during a restore";
  const hint =
    remains === 'restoring'
      ? 'Let the restore finish: hosts then carry on by themselves. If it has failed, empty the database and restore again.'
      : 'Check store.urlFile, or restore the dump: hosts then carry on by themselves. Without a dump, run `certkeep store accept` on one host that has used the store, and the hosts fill it with what they hold.';
  return new CertkeepError('store-empty', message, { hint, transient: true });
}

export interface Opened {
  connection: Connection;
  pid: number;
  dataKey: Buffer;
  /** `PLACE`, when the data key was read. */
  place: string;
}

export interface Opening {
  identities: Identities;
  clock: StoreClock;
  /** Asked when the database has no store, or a part of one. */
  mayCreate(isPartial: boolean): Promise<boolean>;
}

interface Meta {
  version: number;
  data_key: Buffer;
  pid: number;
  marks: string | null;
  now: number;
}

export async function startSession(connection: Connection, opening: Opening): Promise<Opened> {
  await connection.query(`${SESSION_SETTINGS}; ${MARK_SESSION}; LISTEN ${CHANNEL}`);
  let found = await inspect(connection, opening.clock);
  // Rows added to tables that have no keys yet would clash with the dump's, and fail its restore.
  const isLacking = found === 'nothing' || found === 'some-tables';
  if (isLacking && (await opening.mayCreate(found === 'some-tables'))) {
    await createSchema(connection, opening.identities);
    found = await inspect(connection, opening.clock);
  }
  if (typeof found === 'string') throw emptyError(found);
  if (found.marks !== 'x') throw pooledError();
  const [row] = await connection.query<{ place: string }>(
    `SELECT ${PLACE} AS place FROM certkeep_meta WHERE data_key = $1`,
    [found.data_key],
  );
  if (!row) throw connection.outdate();
  const dataKey = await openDataKey(found.data_key, opening.identities);
  return { connection, pid: found.pid, dataKey, place: row.place };
}

async function inspect(connection: Connection, clock: StoreClock): Promise<Meta | Remains> {
  const [{ tables, keyed, hasMeta } = { tables: 0, keyed: 0, hasMeta: false }] =
    await connection.query<{ tables: number; keyed: number; hasMeta: boolean }>(READ_TABLES);
  const meta = hasMeta ? await clock.setBy(() => connection.query<Meta>(READ_META)) : undefined;
  if (meta && meta.version !== SCHEMA_VERSION) {
    throw new CertkeepError(
      'store-version',
      `the shared store has schema version ${String(meta.version)}, not ${String(SCHEMA_VERSION)}`,
      { hint: 'Run the same release of certkeep on this host as on the others.' },
    );
  }
  if (keyed < tables) return 'restoring';
  if (tables === 3) return meta ?? 'nothing';
  return tables === 0 ? 'nothing' : 'some-tables';
}

async function createSchema(connection: Connection, identities: Identities): Promise<void> {
  const dataKey = await sealDataKey(newDataKey(), identities);
  // IF NOT EXISTS alone is not safe when several hosts start together.
  await connection.query(`BEGIN; SELECT pg_advisory_xact_lock(${String(SCHEMA_LOCK)}, 0)`);
  await connection.query(TABLES);
  await connection.query(
    'INSERT INTO certkeep_meta (version, data_key) VALUES ($1, $2) ON CONFLICT DO NOTHING',
    [SCHEMA_VERSION, dataKey],
  );
  await connection.query('COMMIT');
}
