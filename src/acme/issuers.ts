import { SELF_SIGNED } from '../config/servers.js';
import type { CaSettings } from '../config/settings.js';
import { digestOf } from '../state/digests.js';
import { withLock, type Lock, type Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { createTurns } from '../system/retry.js';
import { SECOND } from '../system/time.js';
import { accountIdOf, peekAccount } from './account-store.js';
import type { AccountScope } from './accounts.js';
import type { Connection } from './connection.js';
import type { Issuer } from './issuer.js';

// The protocol is loaded only once a request has to be made.
const loadProtocol = () => import('./protocol.js');

export interface IssuersOptions {
  store: Store;
  stateDir: string;
  /** Read at each use, since a daemon's config can change. */
  readonly acceptTerms: boolean;
}

export interface Issuers {
  issuerFor(ca: CaSettings): Promise<Issuer>;
  /** Registers a new account in place of the present one. The local CA has none. */
  replaceAccount(ca: CaSettings, context: Context): Promise<void>;
  rotateAccountKey(ca: CaSettings, context: Context): Promise<void>;
  deactivateAccount(ca: CaSettings, context: Context): Promise<void>;
  close(): void;
}

type Protocol = Awaited<ReturnType<typeof loadProtocol>>;
type Reach = (context: Context) => Promise<[Protocol, AccountScope]>;
type Turns = ReturnType<typeof createTurns>;

/** The turn among processes and hosts. Within a process, those that wait hold no descriptor. */
async function lockOrders(store: Store, key: string, { log, signal }: Context): Promise<Lock> {
  const say = (): void => log.info('waiting for its turn to order these names');
  const timer = setTimeout(say, 2 * SECOND);
  try {
    return await store.lock('orders', digestOf(key), signal);
  } finally {
    clearTimeout(timer);
  }
}

function acmeIssuer(store: Store, ca: CaSettings, reach: Reach, inTurn: Turns): Issuer {
  return {
    async order(request, context) {
      const [{ withAccount, ordering }, scope] = await reach(context);
      // Let's Encrypt hands an account its open order again when the names are the same, so an RSA
      // and an EC certificate ordered side by side would share one order, and so one key.
      const key = [accountIdOf(ca), ...request.domains.toSorted()].join(' ');
      const order = () => withAccount(scope, ordering(request));
      return inTurn(key, () => withLock(lockOrders(store, key, context), order));
    },
    async renewalWindow(fullchainPem, context) {
      const [{ fetchRenewalWindow }, { connection }] = await reach(context);
      return fetchRenewalWindow(connection, fullchainPem, context);
    },
    async revoke(pair, reason, context, options) {
      const [{ revoke }, scope] = await reach(context);
      return revoke(scope, pair, reason, options);
    },
    async syncContact(context) {
      const account = await peekAccount(store, ca);
      if (typeof account !== 'object' || !account.url || account.deactivated) return;
      if (account.email === ca.email) return;
      const [{ updateContact }, scope] = await reach(context);
      await updateContact(scope);
    },
  };
}

function termsNotAccepted(ca: CaSettings): CertkeepError {
  const message = `the terms of service of ${new URL(ca.server).host} have not been accepted`;
  return new CertkeepError('terms-not-accepted', message, {
    hint: 'Read them, then set `acceptTerms: true` in the config.',
  });
}

export function openIssuers(options: IssuersOptions): Issuers {
  const { store, stateDir } = options;
  const connections = new Map<string, Connection>();
  const inTurn = createTurns();

  async function reach(ca: CaSettings, context: Context): ReturnType<Reach> {
    if (!options.acceptTerms) throw termsNotAccepted(ca);
    const protocol = await loadProtocol();
    const key = `${ca.server}\n${ca.serverCaFile ?? ''}`;
    const connection = connections.get(key) ?? new protocol.Connection(ca);
    connections.set(key, connection);
    const scope = { store, ca, connection, context };
    await protocol.inheritAccount(scope);
    return [protocol, scope];
  }

  const accountChange =
    (change: 'replace' | 'rotateKey' | 'deactivate') =>
    async (ca: CaSettings, context: Context): Promise<void> => {
      if (ca.server === SELF_SIGNED) return;
      const [protocol, scope] = await reach(ca, context);
      await protocol[change](scope);
    };

  return {
    async issuerFor(ca) {
      if (ca.server !== SELF_SIGNED) {
        return acmeIssuer(store, ca, (context) => reach(ca, context), inTurn);
      }
      const { localIssuer } = await import('../local-ca/local-ca.js');
      return localIssuer(store, stateDir);
    },
    replaceAccount: accountChange('replace'),
    rotateAccountKey: accountChange('rotateKey'),
    deactivateAccount: accountChange('deactivate'),
    close() {
      for (const connection of connections.values()) connection.close();
      connections.clear();
    },
  };
}
