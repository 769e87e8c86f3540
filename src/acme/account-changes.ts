// What a person can ask to have done to an account: a new key, its end, or a successor.
import { CertkeepError } from '../system/errors.js';
import { generateKey } from '../x509/keys.js';
import { readAccount, type Account } from './account-store.js';
import { deactivatedError, locked, lookUpAccount, recover, register } from './accounts.js';
import { save, signerOf, type AccountScope } from './accounts.js';
import { isObjection } from './problems.js';

const NOT_IMPLEMENTED = [404, 405, 501];

function noKeyChange({ ca }: AccountScope): CertkeepError {
  const message = `${new URL(ca.server).host} cannot change an account's key`;
  return new CertkeepError('ca-refused', message, {
    hint: 'Run `certkeep regenerate --account NAME` for a new account with a new key.',
  });
}

/** The account as the CA confirms it, which also settles an interrupted rotation. */
async function confirmed(scope: AccountScope): Promise<Account> {
  const stored = await readAccount(scope.store, scope.ca);
  if (typeof stored === 'object' && stored.deactivated) throw deactivatedError(scope.ca.server);
  const account = typeof stored === 'object' ? await recover(scope, stored) : undefined;
  if (account) return account;
  throw new CertkeepError('account-missing', `no account at ${new URL(scope.ca.server).host}`, {
    hint: 'The next order registers one.',
  });
}

/** RFC 8555 section 7.3.5. Both keys are on record until the outcome is known. */
export function rotateKey(scope: AccountScope): Promise<Account> {
  return locked(scope, async () => {
    const account = await confirmed(scope);
    if (!(await scope.connection.directory(scope.context)).keyChange) throw noKeyChange(scope);
    const nextKeyPem = account.nextKeyPem ?? (await generateKey('ec256'));
    await save(scope, { ...account, nextKeyPem });
    const signer = await signerOf(scope, account);
    try {
      await signer.step((client) => client.updateAccountKey(nextKeyPem));
    } catch (error) {
      // If the reply was lost, the repeated request was signed with a key that no longer counts.
      if (!isObjection(error)) throw error;
      const url = await lookUpAccount(scope.connection, nextKeyPem, scope.context);
      if (url !== account.url)
        throw NOT_IMPLEMENTED.includes(error.status) ? noKeyChange(scope) : error;
    }
    return save(scope, { ...account, keyPem: nextKeyPem, nextKeyPem: undefined });
  });
}

/** RFC 8555 section 7.3.6. The record stays, so that no run quietly registers another account. */
export function deactivate(scope: AccountScope): Promise<void> {
  return locked(scope, async () => {
    try {
      const signer = await signerOf(scope, await confirmed(scope));
      await signer.step((client) => client.updateAccount({ status: 'deactivated' }));
    } catch (error) {
      if (!(error instanceof CertkeepError) || error.code !== 'account-deactivated') throw error;
    }
    const account = await readAccount(scope.store, scope.ca);
    if (typeof account === 'object') await save(scope, { ...account, deactivated: true });
  });
}

/** The old account stays in use until the new one is registered. */
export function replace(scope: AccountScope): Promise<Account> {
  return locked(scope, async () => {
    const stored = await readAccount(scope.store, scope.ca);
    const old = typeof stored === 'object' ? stored : undefined;
    const keyPem = old?.successorKeyPem ?? (await generateKey('ec256'));
    await save(scope, old ? { ...old, successorKeyPem: keyPem } : { keyPem });
    return register(scope, keyPem);
  });
}
