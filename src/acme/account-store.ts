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

/** One account per server and EAB identity. */
export function accountIdOf(ca: CaSettings): string {
  const host = new URL(ca.server).hostname.replace(/[^a-z0-9.-]/g, '_').slice(0, 100);
  return `${host}-${sha256Hex(`${ca.server}\n${ca.eab?.kid ?? ''}`).slice(0, 16)}`;
}

type Stored = Account | 'corrupt' | undefined;

/** Without parsing the key, which is too slow for a run that has nothing to do. */
export async function peekAccount(store: Store, ca: CaSettings): Promise<Stored> {
  try {
    const record = await store.get(ACCOUNTS, accountIdOf(ca));
    if (record === undefined) return undefined;
    const parsed = v.safeParse(AccountRecord, record);
    return parsed.success ? parsed.output : 'corrupt';
  } catch (error) {
    if (errnoOf(error) === 'record-corrupt') return 'corrupt';
    throw error;
  }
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
  await store.put(ACCOUNTS, accountIdOf(ca), {
    server: ca.server,
    eabKid: ca.eab?.kid,
    ...account,
  });
}

export function lockAccount(store: Store, ca: CaSettings, signal: AbortSignal): Promise<Lock> {
  return store.lock(ACCOUNTS, accountIdOf(ca), signal);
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
