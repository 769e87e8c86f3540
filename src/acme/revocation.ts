import { CertkeepError } from '../system/errors.js';
import { readLeaf } from '../x509/pair.js';
import type { Pair } from '../x509/types.js';
import { readAccount } from './account-store.js';
import type { AccountScope } from './accounts.js';
import { REVOCATION_REASONS, type RevocationReason } from './issuer.js';
import { signWithKey } from './jws.js';
import { isRefusal, Refusal, suggestsLostAccount } from './problems.js';
import { openSigner } from './signer.js';

/** False if there is no account that the CA accepts for this certificate. */
async function revokeAsAccount(scope: AccountScope, pair: Pair, reason: number): Promise<boolean> {
  const account = await readAccount(scope.store, scope.ca);
  if (typeof account !== 'object' || !account.url || account.deactivated) return false;
  const signer = await openSigner(scope.connection, account, scope.context);
  const leafPem = readLeaf(pair.fullchainPem).toString();
  try {
    await signer.step((client) => client.revokeCertificate(leafPem, { reason }));
    return true;
  } catch (error) {
    const isClosed = error instanceof Refusal && error.code === 'account-deactivated';
    if (isClosed || suggestsLostAccount(error)) return false;
    throw error;
  }
}

/**
 * RFC 8555 section 7.6. The certificate's own key signs when it is compromised, which proves that
 * to the CA, and when the account cannot, as with a certificate that another client ordered.
 */
export async function revoke(
  scope: AccountScope,
  pair: Pair,
  why: RevocationReason,
): Promise<void> {
  const { connection, context } = scope;
  const { revokeCert: url } = await connection.directory(context);
  if (url === undefined) {
    throw new CertkeepError('ca-refused', 'the CA does not offer revocation through ACME', {
      hint: "Revoke it by the CA's own means, then run `certkeep regenerate`.",
    });
  }
  const reason = REVOCATION_REASONS[why];
  const payload = { certificate: readLeaf(pair.fullchainPem).raw.toString('base64url'), reason };
  try {
    if (why !== 'keyCompromise' && (await revokeAsAccount(scope, pair, reason))) return;
    await connection.persist(async () => {
      const body = signWithKey(pair.keyPem, url, await connection.takeNonce(context), payload);
      await connection.send('POST', url, context, body);
    }, context);
  } catch (error) {
    if (!isRefusal(error, 'alreadyRevoked')) throw error;
  }
}
