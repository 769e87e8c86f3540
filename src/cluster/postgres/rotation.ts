import { writeIdentity, type Session } from './identity.js';
import { DAEMON_LOCK, PLACE } from './schema.js';
import { newDataKey, openDataKey, seal, sealDataKey, unseal, type Identities } from './sealing.js';

const ROWS_AT_ONCE = 200;

// A session keeps the data key that it began with, and schema 1's first release would go on writing
// with it. Those that connect again wait for the lock on certkeep_meta, and then read the new one.
const END_OTHER_SESSIONS = `
  SELECT pg_terminate_backend(pid) FROM pg_stat_activity
  WHERE datname = current_database() AND pid <> pg_backend_pid()
    AND (application_name LIKE 'certkeep %' OR pid IN (
      SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid = ${String(DAEMON_LOCK)}))`;

interface Row {
  collection: string;
  id: string;
  sealed: Buffer;
}

interface Resealed {
  records: number;
  /** The names of those that the old key did not open either. They are left as they are. */
  damaged: string[];
}

export interface Rotation extends Resealed {
  /** False if the store was sealed for that identity before, so that only its data key is new. */
  identityChanged: boolean;
}

async function isSealedFor({ connection }: Session, to: Identities): Promise<boolean> {
  const [row] = await connection.query<{ data_key: Buffer }>('SELECT data_key FROM certkeep_meta');
  const first = { ...to, secrets: to.secrets.slice(0, 1) };
  return row !== undefined && openDataKey(row.data_key, first).then(Boolean, () => false);
}

/** Revisions stay, so that no host takes a record for changed. */
async function reseal({ connection, dataKey }: Session, newKey: Buffer): Promise<Resealed> {
  const rotation: Resealed = { records: 0, damaged: [] };
  const resealed = ({ collection, id, sealed }: Row): Buffer => {
    const name = `${collection}/${id}`;
    try {
      const value = unseal(dataKey, name, sealed);
      rotation.records++;
      return seal(newKey, name, value);
    } catch {
      rotation.damaged.push(name);
      return sealed;
    }
  };
  for (let last: Row | undefined; ;) {
    const rows: Row[] = await connection.query<Row>(
      `SELECT collection, id, sealed FROM certkeep_records WHERE (collection, id) > ($1, $2)
       ORDER BY collection, id LIMIT ${String(ROWS_AT_ONCE)}`,
      [last?.collection ?? '', last?.id ?? ''],
    );
    last = rows.at(-1);
    if (!last) return rotation;
    await connection.query(
      `UPDATE certkeep_records AS old SET sealed = new.sealed
       FROM unnest($1::text[], $2::text[], $3::bytea[]) AS new (collection, id, sealed)
       WHERE (old.collection, old.id) = (new.collection, new.id)`,
      [rows.map((row) => row.collection), rows.map((row) => row.id), rows.map(resealed)],
    );
  }
}

/** Seals every record with a new data key, and that with `to`, in one transaction. Ends the session. */
export async function rotateKey(session: Session, to: Identities): Promise<Rotation> {
  const { connection } = session;
  const dataKey = newDataKey();
  const sealedKey = await sealDataKey(dataKey, to);
  const readPlace = async (): Promise<string> =>
    (await connection.query<{ place: string }>(`SELECT ${PLACE} AS place`))[0]?.place ?? '';
  try {
    await connection.query('BEGIN; LOCK certkeep_records, certkeep_meta');
    if ((await readPlace()) !== session.place) throw connection.outdate();
    await connection.query(END_OTHER_SESSIONS);
    const identityChanged = !(await isSealedFor(session, to));
    const rotation = await reseal(session, dataKey);
    await connection.query('UPDATE certkeep_meta SET data_key = $1', [sealedKey]);
    await writeIdentity({ connection, dataKey }, { ...session.identity, place: await readPlace() });
    await connection.query('COMMIT');
    return { ...rotation, identityChanged };
  } finally {
    await connection.close();
  }
}
