import { accountIdOf, readAccount } from '../acme/account-store.js';
import { openIssuers } from '../acme/issuers.js';
import { thumbprintOf } from '../acme/jws.js';
import { openStore } from '../cluster/open-store.js';
import { SELF_SIGNED } from '../config/servers.js';
import type { CaSettings, CertSettings, Config } from '../config/settings.js';
import { atEachCa } from '../plan/target.js';
import type { Store } from '../state/store.js';
import { printable, UsageError } from '../system/errors.js';
import type { Session } from './session.js';

interface Target {
  ca: CaSettings;
  certs: string[];
}

const ACTIONS = ['show', 'rotate-key', 'deactivate'] as const;
type Action = (typeof ACTIONS)[number];

function accountsOf(certs: CertSettings[]): Map<string, Target> {
  const targets = new Map<string, Target>();
  for (const { name, ca } of certs.filter(({ ca }) => ca.server !== SELF_SIGNED)) {
    const id = accountIdOf(ca);
    const target = targets.get(id) ?? { ca, certs: [] };
    target.certs.push(name);
    targets.set(id, target);
  }
  return targets;
}

/** The accounts that the named certificates use, each with all the certificates that share it. */
function selectAccounts(session: Session, config: Config, names: string[]): Target[] {
  const chosen = accountsOf(session.select(config, names));
  return [...accountsOf(config.certs)].filter(([id]) => chosen.has(id)).map(([, one]) => one);
}

/** A fallback has no account until it has stepped in. */
async function ofFallbacks(store: Store, certs: CertSettings[], known: Target[]) {
  const fallbacks = accountsOf(certs.flatMap((cert) => atEachCa(cert).slice(1)));
  for (const { ca } of known) fallbacks.delete(accountIdOf(ca));
  const found: Target[] = [];
  for (const target of fallbacks.values()) {
    const account = await readAccount(store, target.ca);
    if (typeof account === 'object' && account.url) found.push(target);
  }
  return found;
}

async function describe(store: Store, { ca, certs }: Target) {
  const stored = await readAccount(store, ca);
  const account = typeof stored === 'object' ? stored : undefined;
  const registration = account?.url ? 'registered' : 'unregistered';
  const state = account?.deactivated ? 'deactivated' : registration;
  return {
    server: ca.server,
    eabKid: ca.eab?.kid ?? null,
    state: stored === 'corrupt' ? stored : state,
    url: account?.url ?? null,
    email: account?.email ?? null,
    thumbprint: account ? thumbprintOf(account.keyPem) : null,
    certs,
  };
}

function format({ server, eabKid, certs, ...rest }: Awaited<ReturnType<typeof describe>>): string {
  const rows = Object.entries({ ...rest, 'EAB kid': eabKid, certs: certs.join(', ') });
  const lines = rows.flatMap(([label, value]) =>
    value === null ? [] : `  ${label.padEnd(12)}${printable(value)}`,
  );
  return [printable(server), ...lines].join('\n');
}

/** Resolves with the exit code. One account's failure does not hold up the others. */
async function change(
  session: Session,
  config: Config,
  store: Store,
  action: Exclude<Action, 'show'>,
  targets: Target[],
): Promise<number> {
  const { context } = session;
  const issuers = openIssuers({ ...config, store });
  let exitCode = 0;
  for (const { ca, certs } of targets) {
    try {
      if (action === 'rotate-key') await issuers.rotateAccountKey(ca, context);
      else await issuers.deactivateAccount(ca, context);
      const done = action === 'rotate-key' ? 'gave a new key to' : 'deactivated';
      context.log.info(`${done} the account at ${new URL(ca.server).host}`);
    } catch (error) {
      session.report(error, certs[0]);
      exitCode = 1;
    }
  }
  issuers.close();
  return exitCode;
}

function checkTargets(action: Action, targets: Target[]): void {
  if (action !== 'show' && targets.length === 0) {
    throw new UsageError('bad-usage', 'none of these certificates uses an ACME account', {
      hint: 'Name a certificate whose server is not selfsigned.',
    });
  }
  if (action === 'deactivate' && targets.length > 1) {
    const message = `that would close ${String(targets.length)} accounts, and cannot be undone`;
    throw new UsageError('bad-usage', message, {
      hint: 'Close one at a time: `certkeep account deactivate NAME`, naming one of its certificates.',
    });
  }
}

export async function run(session: Session, [verb, ...names]: string[]): Promise<number> {
  const action = ACTIONS.find((known) => known === verb);
  if (action === undefined) {
    throw new UsageError('bad-usage', `"${printable(verb ?? '', 40)}" is not an account command`, {
      hint: `Use one of: ${ACTIONS.join(', ')}.`,
    });
  }
  const config = await session.loadConfig();
  const targets = selectAccounts(session, config, names);
  checkTargets(action, targets);
  const store = await openStore(config, session.context);
  try {
    if (action !== 'deactivate') {
      targets.push(...(await ofFallbacks(store, session.select(config, names), targets)));
    }
    const exitCode = action === 'show' ? 0 : await change(session, config, store, action, targets);
    const accounts = await Promise.all(targets.map((target) => describe(store, target)));
    if (session.json) session.printJson({ accounts });
    else session.print(accounts.map(format).join('\n\n') || 'No certificate uses an ACME account.');
    return exitCode;
  } finally {
    await store.close();
  }
}
