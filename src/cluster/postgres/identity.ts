// Whether a database is the store that this host knows, and whether it has been restored since.
import { createHash } from 'node:crypto';
import * as v from 'valibot';
import { CertkeepError } from '../../system/errors.js';
import { CHANNEL, type Opened } from './schema.js';
import { newRevision, seal, unseal } from './sealing.js';

export const IDENTITY = ['store', 'identity'] as const;
const NAME = IDENTITY.join('/');

const Identity = v.looseObject({
  /** The digest of the store's first data key. It outlasts restores and new keys. */
  id: v.string(),
  /** Where the tables lay when this was written. In a restored dump it is out of date. */
  place: v.string(),
  /** Changes with each restore. */
  epoch: v.string(),
  restoredAt: v.optional(v.number()),
});
export type Identity = v.InferOutput<typeof Identity>;

/** What a host remembers of its store. */
export interface Known {
  id: string;
  /** The digest of the data key, which tells the store even if its identity was deleted. */
  key: string;
  /** The epoch in which this host joined. */
  joined: string;
}

export interface Memory {
  read(): Promise<Known | undefined>;
  write(known: Known): Promise<void>;
  /** Also true of a host that used a store before stores had identities. */
  hasUsedStore(): Promise<boolean>;
}

export interface Session extends Opened {
  identity: Identity;
  /** This host has seen nothing of the store from before its last restore. */
  isNewcomer: boolean;
}

async function readIdentity({ connection, dataKey }: Opened): Promise<Identity | undefined> {
  const [row] = await connection.query<{ sealed: Buffer }>(
    'SELECT sealed FROM certkeep_records WHERE collection = $1 AND id = $2',
    [...IDENTITY],
  );
  try {
    return row && v.parse(Identity, unseal(dataKey, NAME, row.sealed));
  } catch {
    return undefined;
  }
}

/** Its notice has the other hosts look at the store again. */
export async function writeIdentity(
  { connection, dataKey }: Pick<Opened, 'connection' | 'dataKey'>,
  identity: Identity,
): Promise<void> {
  await connection.query(
    `WITH change AS (
       INSERT INTO certkeep_records VALUES ($1, $2, $3, $4)
       ON CONFLICT (collection, id) DO UPDATE SET revision = $3, sealed = $4
     ) SELECT pg_notify('${CHANNEL}', '${NAME}')`,
    [...IDENTITY, newRevision(), seal(dataKey, NAME, identity)],
  );
}

function replacedError(): CertkeepError {
  return new CertkeepError(
    'store-replaced',
    'the database holds another store than the one that this host has used',
    {
      hint: "Correct store.urlFile, or restore the dump over it. To join this store, with its accounts and local CA in place of this host's, run `certkeep store accept`.",
    },
  );
}

/** Refuses another store than the known one, unless told to `accept` it, and marks a restore. */
export async function recognise(
  opened: Opened,
  { memory, accept, now }: { memory?: Memory | undefined; accept?: boolean; now: number },
): Promise<Session> {
  const { place } = opened;
  const key = createHash('sha256').update(opened.dataKey).digest('hex').slice(0, 32);
  const known = await memory?.read();
  const found = await readIdentity(opened);
  const id = found?.id ?? (known && (accept === true || known.key === key) ? known.id : key);
  if (known && known.id !== id && !accept) throw replacedError();

  // Hosts that notice the same restore side by side write the same epoch.
  const restoredAt = (found ?? known) ? now : undefined;
  const identity =
    found?.place === place ? found : { ...found, id, place, epoch: place, restoredAt };
  if (identity !== found) await writeIdentity(opened, identity);

  if (known?.id === id && known.key === key) {
    return { ...opened, identity, isNewcomer: known.joined === identity.epoch };
  }
  const isUpgrade = !known && (await memory?.hasUsedStore()) === true;
  const joined = known?.id === id ? known.joined : isUpgrade ? '' : identity.epoch;
  await memory?.write({ id, key, joined });
  return { ...opened, identity, isNewcomer: joined === identity.epoch };
}
