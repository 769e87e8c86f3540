import type { Link } from './link.js';
import { CHANNEL, DAEMON_LOCK, HOST_LOCK } from './schema.js';

export interface LiveDaemon {
  /** Of its server process; notices carry the same number. */
  pid: number;
  hostName: string;
}

const lockKeyOf = (hostId: string): number => parseInt(hostId.slice(0, 7), 16);

/** A daemon is live while its session holds these locks, so no clocks are compared. */
export async function joinDaemons(link: Link, hostId: string): Promise<void> {
  const sql = 'SELECT pg_advisory_lock_shared($2, $3), pg_advisory_lock($1, pg_backend_pid())';
  await link.query(sql, [DAEMON_LOCK, HOST_LOCK, lockKeyOf(hostId)]);
}

/** Which of these hosts each live daemon is on, by its `pid`. */
export async function connectedHosts(link: Link, hostIds: string[]) {
  const rows = await link.query<{ pid: number; key: number }>(
    `SELECT pid, objid::int AS key FROM pg_locks JOIN pg_database ON oid = database
     WHERE locktype = 'advisory' AND classid = $1 AND objsubid = 2 AND datname = current_database()`,
    [HOST_LOCK],
  );
  return new Map(rows.map(({ pid, key }) => [pid, hostIds.find((id) => lockKeyOf(id) === key)]));
}

export function otherDaemons(link: Link): Promise<LiveDaemon[]> {
  return link.query<LiveDaemon>(
    `SELECT pid, substr(application_name, length('certkeep ') + 1) AS "hostName"
     FROM pg_locks JOIN pg_stat_activity USING (pid)
     WHERE locktype = 'advisory' AND classid = $1 AND objsubid = 2
       AND datname = current_database() AND pid <> pg_backend_pid()`,
    [DAEMON_LOCK],
  );
}

export async function sendNotice(link: Link, payload: string): Promise<void> {
  await link.query('SELECT pg_notify($1, $2)', [CHANNEL, payload]);
}

export interface Holder {
  cert: string;
  hostId: string;
  hostName: string;
  fingerprint: string;
}

export async function recordHolder(link: Link, holder: Holder): Promise<void> {
  await link.query(
    `WITH change AS (
       INSERT INTO certkeep_holders VALUES ($1, $2, $3, $4)
       ON CONFLICT (cert, host_id) DO UPDATE SET host_name = $3, fingerprint = $4
     ) SELECT pg_notify($5, 'holders/' || $1)`,
    [holder.cert, holder.hostId, holder.hostName, holder.fingerprint, CHANNEL],
  );
}

export async function dropHolders(
  link: Link,
  by: 'cert' | 'host_id',
  value: string,
): Promise<void> {
  await link.query(
    `WITH gone AS (DELETE FROM certkeep_holders WHERE ${by} = $1 RETURNING cert)
     SELECT pg_notify($2, 'holders/' || cert) FROM gone`,
    [value, CHANNEL],
  );
}

/** Of the named certificates, or of all. */
export function readHolders(link: Link, certs?: string[]): Promise<Holder[]> {
  return link.query<Holder>(
    `SELECT cert, host_id AS "hostId", host_name AS "hostName", fingerprint
     FROM certkeep_holders WHERE $1::text[] IS NULL OR cert = ANY ($1) ORDER BY host_name, host_id`,
    [certs ?? null],
  );
}
