import { CertkeepError } from '../../system/errors.js';
import type { Connection } from './connection.js';
import { type Identities, newSealedDataKey, openDataKey } from './sealing.js';

const SCHEMA_VERSION = 1;
export const CHANNEL = 'certkeep';

/** First halves of two-part advisory locks, a key space apart from that of records' locks. */
const SCHEMA_LOCK = 0x636b0001;
export const DAEMON_LOCK = 0x636b0002;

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
  SELECT *, pg_backend_pid() AS pid, current_setting('certkeep.marks', true) AS marks
  FROM certkeep_meta`;

export function pooledError(): CertkeepError {
  return new CertkeepError(
    'store-pooled',
    'the shared store does not keep one session per client',
    {
      hint: 'Connect to PostgreSQL directly, or through a pooler in session mode.',
    },
  );
}

export interface Session {
  connection: Connection;
  pid: number;
  dataKey: Buffer;
}

export async function startSession(
  connection: Connection,
  identities: Identities,
): Promise<Session> {
  await connection.query(`${SESSION_SETTINGS}; ${MARK_SESSION}; LISTEN ${CHANNEL}`);
  const meta = (await readMeta(connection)) ?? (await createSchema(connection, identities));
  if (meta?.version !== SCHEMA_VERSION) {
    throw new CertkeepError(
      'store-version',
      `the shared store has schema version ${String(meta?.version)}, not ${String(SCHEMA_VERSION)}`,
      { hint: 'Run the same release of certkeep on this host as on the others.' },
    );
  }
  if (meta.marks !== 'x') throw pooledError();
  return { connection, pid: meta.pid, dataKey: await openDataKey(meta.data_key, identities) };
}

interface Meta {
  version: number;
  data_key: Buffer;
  pid: number;
  marks: string | null;
}

async function readMeta(connection: Connection): Promise<Meta | undefined> {
  if ((await connection.query(`SELECT WHERE to_regclass('certkeep_meta') IS NULL`)).length > 0) {
    return undefined;
  }
  return (await connection.query<Meta>(READ_META))[0];
}

async function createSchema(
  connection: Connection,
  identities: Identities,
): Promise<Meta | undefined> {
  const dataKey = await newSealedDataKey(identities);
  // IF NOT EXISTS alone is not safe when several hosts start together.
  await connection.query(`BEGIN; SELECT pg_advisory_xact_lock(${String(SCHEMA_LOCK)}, 0)`);
  await connection.query(TABLES);
  await connection.query(
    'INSERT INTO certkeep_meta (version, data_key) VALUES ($1, $2) ON CONFLICT DO NOTHING',
    [SCHEMA_VERSION, dataKey],
  );
  await connection.query('COMMIT');
  return readMeta(connection);
}
