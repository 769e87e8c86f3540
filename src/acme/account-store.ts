import * as v from 'valibot';
import type { CaSettings } from '../config/settings.js';
import { withLock, type Lock, type Store } from '../state/store.js';
import { errnoOf } from '../system/errors.js';
import { readPrivateKey, sha256Hex } from '../x509/keys.js';

const ACCOUNTS = 'accounts';

/** Only the key cannot be had again, so damage to another field just drops that field. */
const text = v.fallback(v.optional(v.string()), undefined);
const AccountRecord = v.object({
  keyPem: v.string(),
  /** Absent until the CA has answered. */
  url: text,
  /** The contact as last told to the CA. */
  email: text,
  /** The key of a rotation whose outcome is not known. */
  nextKeyPem: text,
  /** The key of a new account that is to take this one's place. */
  successorKeyPem: text,
  deactivated: v.fallback(v.optional(v.boolean()), undefined),
});
export type Account = v.InferOutput<typeof AccountRecord>;

/** In place of an account without a binding: the one with this binding goes on (see `inherit`). */
const Pointer = v.object({ formerKid: v.string() });
const Bound = v.object({ server: v.string(), eabKid: v.string(), url: v.string() });

function idOf(server: string, kid = ''): string {
  const host = new URL(server).hostname.replace(/[^a-z0-9.-]/g, '_').slice(0, 100);
  return `${host}-${sha256Hex(`${server}\n${kid}`).slice(0, 16)}`;
}

/** One account per server and EAB identity. */
export function accountIdOf(ca: CaSettings): string {
  return idOf(ca.server, ca.eab?.kid);
}

async function readRecord(store: Store, id: string): Promise<unknown> {
  try {
    return await store.get(ACCOUNTS, id);
  } catch (error) {
    if (errnoOf(error) === 'record-corrupt') return 'corrupt';
    throw error;
  }
}

/** Where the account of these settings is kept, and what is there. */
async function locate(store: Store, { server, eab }: CaSettings) {
  const own = await readRecord(store, idOf(server, eab?.kid));
  const kid = v.is(Pointer, own) ? own.formerKid : eab?.kid;
  const id = idOf(server, kid);
  return { id, kid, record: kid === eab?.kid ? own : await readRecord(store, id) };
}

type Stored = Account | 'corrupt' | undefined;

/** Without parsing the key, which is too slow for a run that has nothing to do. */
export async function peekAccount(store: Store, ca: CaSettings): Promise<Stored> {
  const { record } = await locate(store, ca);
  if (record === undefined) return undefined;
  const parsed = v.safeParse(AccountRecord, record);
  return parsed.success ? parsed.output : 'corrupt';
}

/** The key ids of the bindings with which accounts have been registered at this CA. */
export async function boundKids(store: Store, { server }: CaSettings): Promise<string[]> {
  const records = await Promise.all(
    (await store.list(ACCOUNTS)).map((id) => readRecord(store, id)),
  );
  return records.flatMap((one) => (v.is(Bound, one) && one.server === server ? one.eabKid : []));
}

/** From now on these settings, which name no binding, mean the account that has this one. */
export function inherit(store: Store, ca: CaSettings, formerKid: string): Promise<void> {
  return store.put(ACCOUNTS, accountIdOf(ca), { server: ca.server, formerKid });
}

export async function readAccount(store: Store, ca: CaSettings): Promise<Stored> {
  const stored = await peekAccount(store, ca);
  try {
    if (typeof stored === 'object') readPrivateKey(stored.keyPem);
    return stored;
  } catch {
    return 'corrupt';
  }
}

export async function saveAccount(store: Store, ca: CaSettings, account: Account): Promise<void> {
  const { id, kid } = await locate(store, ca);
  await store.put(ACCOUNTS, id, { server: ca.server, eabKid: kid, ...account });
}

export async function lockAccount(
  store: Store,
  ca: CaSettings,
  signal: AbortSignal,
): Promise<Lock> {
  return store.lock(ACCOUNTS, (await locate(store, ca)).id, signal);
}

/**
 * Takes over another client's account, unless there is one already for this CA. `ca.email` is
 * taken to be its contact. Without `url`, the account is looked up by its key when first needed.
 */
export async function importAccount(
  store: Store,
  { ca, keyPem, url }: { ca: CaSettings; keyPem: string; url?: string | undefined },
): Promise<void> {
  readPrivateKey(keyPem);
  await withLock(lockAccount(store, ca, AbortSignal.timeout(60_000)), async () => {
    if (typeof (await readAccount(store, ca)) === 'object') return;
    await saveAccount(store, ca, { keyPem, url, email: ca.email });
  });
}
