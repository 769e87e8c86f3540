import type { Client } from 'acme-client';
import type { CaSettings } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import type { Connection } from './connection.js';
import { AccountSchema, badReply, parseMessage } from './messages.js';
import { DEACTIVATED, EAB_REQUIRED, isObjection, isRefusal } from './problems.js';
import { openSigner, type Identity } from './signer.js';

export function contactOf(ca: CaSettings): string[] {
  return ca.email === undefined ? [] : [`mailto:${ca.email}`];
}

export function deactivatedError(server: string): CertkeepError {
  const [code, hint] = DEACTIVATED;
  return new CertkeepError(code, `the account at ${new URL(server).host} is deactivated`, { hint });
}

async function readBinding(ca: CaSettings, context: Context): Promise<Identity['eab']> {
  if (!ca.eab) return undefined;
  const { readSecret } = await import('../secrets/secrets.js');
  const hmacKey = (await readSecret(ca.eab.hmacKeyFile, context)).trim();
  if (!/^[\w+/-]+={0,2}$/.test(hmacKey)) {
    throw new CertkeepError('eab-refused', `${ca.eab.hmacKeyFile} does not hold a base64url key`, {
      hint: 'Put the HMAC key in that file as the CA gave it, and nothing else.',
    });
  }
  return { kid: ca.eab.kid, hmacKey };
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
export async function registerAccount(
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
