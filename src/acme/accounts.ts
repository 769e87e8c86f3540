import type { Client } from 'acme-client';
import type { CaSettings } from '../config/settings.js';
import { withLock, type Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { retry } from '../system/retry.js';
import { generateKey } from '../x509/keys.js';
import { lockAccount, readAccount, saveAccount, type Account } from './account-store.js';
import { boundKids, inherit, peekAccount } from './account-store.js';
import { DEACTIVATED, EAB_REQUIRED } from './advice.js';
import { readBinding } from './binding.js';
import type { Connection } from './connection.js';
import { AccountSchema, badReply, parseMessage } from './messages.js';
import { blamesAccount, isBareFault, isObjection, isRefusal } from './problems.js';
import { suggestsLostAccount } from './problems.js';
import { openSigner, type Identity, type Signer } from './signer.js';

function contactOf(ca: CaSettings): string[] {
  return ca.email === undefined ? [] : [`mailto:${ca.email}`];
}

export function deactivatedError(server: string): CertkeepError {
  const [code, hint] = DEACTIVATED;
  return new CertkeepError(code, `the account at ${new URL(server).host} is deactivated`, { hint });
}

function knowsItsUrl(client: Client): boolean {
  try {
    return client.getAccountUrl() !== '';
  } catch {
    return false;
  }
}

async function newAccount(
  connection: Connection,
  identity: Identity,
  request: object,
  context: Context,
): Promise<string> {
  const signer = await openSigner(connection, identity, context);
  let url = '';
  const { body } = await signer.step(async (client) => {
    const account = await client.createAccount({ ...request }).catch((error: unknown) => {
      // On finding that the account exists, acme-client sends an update, which may be empty.
      if (isRefusal(error, 'malformed') && knowsItsUrl(client)) return { status: 'valid' };
      throw error;
    });
    url = client.getAccountUrl();
    return account;
  });
  const { status } = parseMessage(AccountSchema, body, 'account');
  if (status === 'deactivated' || status === 'revoked') throw deactivatedError(connection.server);
  if (!URL.canParse(url)) throw badReply("the CA did not give the account's URL");
  return url;
}

/** The URL of this key's account, if it has one (RFC 8555 section 7.3.1). */
export async function lookUpAccount(
  connection: Connection,
  keyPem: string,
  context: Context,
): Promise<string | undefined> {
  try {
    return await newAccount(connection, { keyPem }, { onlyReturnExisting: true }, context);
  } catch (error) {
    // Some CAs want the binding even here. Registering with it finds an existing account too.
    if (isRefusal(error, 'accountDoesNotExist', 'externalAccountRequired')) return undefined;
    throw error;
  }
}

/** Resolves with the new account's URL. */
async function registerAccount(
  connection: Connection,
  ca: CaSettings,
  keyPem: string,
  context: Context,
): Promise<string> {
  const eab = await readBinding(ca, context);
  const { host } = new URL(ca.server);
  const { meta } = await connection.directory(context);
  if (meta.externalAccountRequired && !eab) {
    const [code, hint] = EAB_REQUIRED;
    throw new CertkeepError(code, `${host} requires an external account binding`, { hint });
  }
  const request = { termsOfServiceAgreed: true, ...(ca.email && { contact: contactOf(ca) }) };
  try {
    const url = await newAccount(connection, { keyPem, eab }, request, context);
    context.log.info(`registered an account at ${host}`);
    return url;
  } catch (cause) {
    if (!eab || !isObjection(cause) || cause.code !== 'ca-refused') throw cause;
    const hint = 'Check eab.kid and eab.hmacKeyFile. Some CAs accept each pair only once.';
    throw new CertkeepError('eab-refused', cause.message, { hint, cause });
  }
}

/** Which account is meant, where it is kept, and the way to its CA. */
export interface AccountScope {
  store: Store;
  ca: CaSettings;
  connection: Connection;
  context: Context;
}

export function locked<T>(
  { store, ca, context }: AccountScope,
  work: () => Promise<T>,
): Promise<T> {
  return withLock(lockAccount(store, ca, context.signal), work);
}

export async function save({ store, ca }: AccountScope, account: Account): Promise<Account> {
  await saveAccount(store, ca, account);
  return account;
}

/**
 * A binding is needed only to register (RFC 8555 section 7.3.4), so its account goes on once it has
 * left the config. Where the CA takes accounts without one, these settings get their own.
 */
export async function inheritAccount({ store, ca, connection, context }: AccountScope) {
  if (ca.eab) return;
  const own = await peekAccount(store, ca);
  if (typeof own === 'object' && own.url) return;
  const [kid, ...others] = await boundKids(store, ca);
  if (kid === undefined || others.length > 0) return;
  if ((await connection.directory(context)).meta.externalAccountRequired) {
    await inherit(store, ca, kid);
  }
}

/** Asks the CA which of the stored keys it knows. Call it under the lock. */
export async function recover(scope: AccountScope, account: Account): Promise<Account | undefined> {
  const { connection, context } = scope;
  const { keyPem, nextKeyPem } = account;
  if (nextKeyPem !== undefined) {
    const url = await lookUpAccount(connection, nextKeyPem, context);
    if (url) return save(scope, { ...account, keyPem: nextKeyPem, nextKeyPem: undefined, url });
  }
  const url = await lookUpAccount(connection, keyPem, context);
  return url === undefined ? undefined : save(scope, { ...account, url });
}

export async function register(scope: AccountScope, keyPem: string): Promise<Account> {
  const url = await registerAccount(scope.connection, scope.ca, keyPem, scope.context);
  return save(scope, { keyPem, url, email: scope.ca.email });
}

/** Resolves with a registered account other than `doubted`, if there can be one. */
function establish(scope: AccountScope, doubted?: Account): Promise<Account> {
  // The connection is made while the lock is taken and a new key is saved.
  const reached = scope.connection.directory(scope.context);
  reached.catch(() => undefined);
  return locked(scope, async () => {
    const stored = await readAccount(scope.store, scope.ca);
    if (typeof stored === 'object') {
      await reached;
      const isSettled = stored.url !== undefined && !(doubted && isSame(stored, doubted));
      if (isSettled) return stored;
      return (await recover(scope, stored)) ?? register(scope, stored.keyPem);
    }
    if (stored === 'corrupt') {
      const message = 'the stored account is corrupt; registering a new one';
      scope.context.log.warn(message, { code: 'account-corrupt' });
    }
    // Saved first, or a crash could spend a single-use EAB key on an account that is then lost.
    const { keyPem } = await save(scope, { keyPem: await generateKey('ec256') });
    await reached;
    return register(scope, keyPem);
  });
}

function isSame(left: Account, right: Account): boolean {
  return left.url === right.url && left.keyPem === right.keyPem;
}

export function signerOf(scope: AccountScope, account: Account): Promise<Signer> {
  if (account.deactivated) throw deactivatedError(scope.ca.server);
  return openSigner(scope.connection, account, scope.context);
}

/** Whether the error gives reason to doubt the account. Where it says nothing, the CA is asked. */
export async function mayBeLost(scope: AccountScope, { keyPem, url }: Account, error: unknown) {
  if (!isBareFault(error)) return suggestsLostAccount(error);
  return (await lookUpAccount(scope.connection, keyPem, scope.context).catch(() => url)) !== url;
}

/** Runs `work` as the account, registering it if need be and repairing it at most once. */
export async function withAccount<T>(
  scope: AccountScope,
  work: (signer: Signer) => Promise<T>,
): Promise<T> {
  const stored = await readAccount(scope.store, scope.ca);
  if (typeof stored === 'object' && stored.deactivated) throw deactivatedError(scope.ca.server);
  const account = typeof stored === 'object' && stored.url ? stored : await establish(scope);
  try {
    return await work(await signerOf(scope, account));
  } catch (error) {
    if (!(await mayBeLost(scope, account, error))) throw error;
    const repaired = await establish(scope, account);
    const { log, signal } = scope.context;
    if (!isSame(repaired, account))
      log.info('the CA did not know the account as stored; repaired it');
    else if (!blamesAccount(error)) throw error;
    // Let's Encrypt takes some seconds to see a new key or account at all of its servers.
    const redo = async () => work(await signerOf(scope, repaired));
    return retry(redo, { signal, attempts: 5, again: blamesAccount });
  }
}

export async function updateContact(scope: AccountScope): Promise<void> {
  const { store, ca, context } = scope;
  await withAccount(scope, () =>
    locked(scope, async () => {
      const account = await readAccount(store, ca);
      if (typeof account !== 'object' || account.email === ca.email) return;
      const signer = await signerOf(scope, account);
      await signer.step((client) => client.updateAccount({ contact: contactOf(ca) }));
      await save(scope, { ...account, email: ca.email });
      context.log.info(`updated the account's contact at ${new URL(ca.server).host}`);
    }),
  );
}
