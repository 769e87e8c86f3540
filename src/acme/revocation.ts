import { CertkeepError } from '../system/errors.js';
import { readLeaf } from '../x509/pair.js';
import type { Pair } from '../x509/types.js';
import { readAccount } from './account-store.js';
import { mayBeLost, type AccountScope } from './accounts.js';
import { REVOCATION_REASONS, type RevocationReason } from './issuer.js';
import { signWithKey } from './jws.js';
import { isRefusal, Refusal } from './problems.js';
import { openSigner } from './signer.js';

/** False if there is no account that the CA accepts for this certificate. */
async function revokeAsAccount(scope: AccountScope, pair: Pair, fields: object): Promise<boolean> {
  const account = await readAccount(scope.store, scope.ca);
  if (typeof account !== 'object' || !account.url || account.deactivated) return false;
  const signer = await openSigner(scope.connection, account, scope.context);
  const leafPem = readLeaf(pair.fullchainPem).toString();
  try {
    await signer.step((client) => client.revokeCertificate(leafPem, { ...fields }));
    return true;
  } catch (error) {
    const isClosed = error instanceof Refusal && error.code === 'account-deactivated';
    if (isClosed || (await mayBeLost(scope, account, error))) return false;
    throw error;
  }
}

/** Let's Encrypt takes a request that the certificate's key has signed as proof of a leak. */
function announceKey({ context }: AccountScope, spareKey: boolean): void {
  const message =
    "no account here may revoke this certificate, so its own key has to sign; Let's Encrypt records that as a compromise, and blocks the key";
  const code = 'revocation-needs-key';
  const hint = 'Nothing was revoked. To go ahead, add --with-key, and then make a new key and CSR.';
  if (spareKey) throw new CertkeepError(code, message, { hint });
  context.log.warn(message, { code });
}

/**
 * RFC 8555 section 7.6. The certificate's own key signs when it is compromised, which proves that
 * to the CA, and when the account cannot, as with a certificate that another client ordered.
 */
export async function revoke(
  scope: AccountScope,
  pair: Pair,
  why: RevocationReason,
  { spareKey = false } = {},
): Promise<RevocationReason> {
  const { connection, context } = scope;
  const { revokeCert: url } = await connection.directory(context);
  if (url === undefined) {
    throw new CertkeepError('ca-refused', 'the CA does not offer revocation through ACME', {
      hint: "Revoke it by the CA's own means, then run `certkeep regenerate`.",
    });
  }
  const certificate = readLeaf(pair.fullchainPem).raw.toString('base64url');
  const withKey = (fields: object): Promise<unknown> =>
    connection.persist(async () => {
      const nonce = await connection.takeNonce(context);
      const body = signWithKey(pair.keyPem, url, nonce, { certificate, ...fields });
      return connection.send('POST', url, context, body);
    }, context);

  let isAnnounced = false;
  async function send(fields: object): Promise<void> {
    try {
      if (why === 'keyCompromise') {
        await withKey(fields).catch(async (error: unknown) => {
          const isAboutKey = isRefusal(error, 'unauthorized', 'malformed', 'badSignatureAlgorithm');
          if (!isAboutKey || !(await revokeAsAccount(scope, pair, fields))) throw error;
        });
      } else if (!(await revokeAsAccount(scope, pair, fields))) {
        if (!isAnnounced) announceKey(scope, spareKey);
        isAnnounced = true;
        await withKey(fields);
      }
    } catch (error) {
      if (!isRefusal(error, 'alreadyRevoked')) throw error;
    }
  }

  try {
    await send({ reason: REVOCATION_REASONS[why] });
    return why;
  } catch (error) {
    if (!isRefusal(error, 'badRevocationReason')) throw error;
    await send({});
    context.log.warn(`the CA does not take the reason ${why}, so it was revoked without one`);
    return 'unspecified';
  }
}
