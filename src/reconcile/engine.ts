import type { Sharing } from '../cluster/sharing.js';
import type { CertSettings, Config } from '../config/settings.js';
import { checkStateVersion } from '../state/files.js';
import type { Context } from '../system/context.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';
import { HOUR } from '../system/time.js';
import { resolveOwnership } from '../system/users.js';
import { runBatch, survey, type Workshop } from './batch.js';
import { syncContacts } from './contacts.js';
import type { Engine } from './engine-types.js';
import { inspect } from './inspect.js';
import { preview } from './preview.js';
import { openServices, type Services } from './services.js';
import { statusOf } from './status.js';

const CHORES_AT_ONCE = 8;
const PLACEHOLDERS_AT_ONCE = 30;

async function placeholders(shop: Workshop, certs: CertSettings[]) {
  const failures = new Map<string, CertkeepError>();
  for (const { cert, progress } of await survey(shop, certs)) {
    const error =
      progress.problem ?? (await resolveOwnership(cert).then(() => undefined, toCertkeepError));
    if (error) failures.set(cert.name, error);
  }
  return failures;
}

function openWorkshop(config: Config, context: Context): Workshop {
  const services = openServices(config, context);
  return {
    services,
    context,
    renewals: createLimiter(2 * (config.maxConcurrentRenewals ?? 5)),
    placeholders: createLimiter(PLACEHOLDERS_AT_ONCE),
    chores: createLimiter(CHORES_AT_ONCE),
    async sharedStatus(cert) {
      if (!config.store) return {};
      return (await import('../cluster/status.js')).readSharedStatus(services.host, cert);
    },
  };
}

/** A store that cannot be opened is tried again after each batch, and a watch waits for that. */
function followStore(services: Services) {
  let sharing: Sharing | undefined;
  let openingProblem: CertkeepError | undefined;
  let watcher: ((names: string[]) => void) | undefined;

  async function open(newWatcher = watcher): Promise<void> {
    watcher = newWatcher;
    try {
      sharing = await services.sharing();
      openingProblem = undefined;
    } catch (error) {
      openingProblem = toCertkeepError(error);
      return;
    }
    const onChange = watcher;
    watcher = undefined;
    if (onChange) await sharing.watch(await services.solvers(), onChange);
  }
  return { open, problem: () => openingProblem ?? sharing?.problem() };
}

export function openEngine(config: Config, context: Context): Engine {
  checkStateVersion(config.stateDir);
  const shop = openWorkshop(config, context);
  const { services } = shop;
  const store = followStore(services);
  let contactsDueAt = 0;
  return {
    async run(certs, options) {
      const results = await runBatch(shop, certs, options);
      await store.open();
      if (context.clock.now() >= contactsDueAt && !context.signal.aborted) {
        contactsDueAt = context.clock.now() + HOUR;
        if (await syncContacts(config, services, context)) contactsDueAt = Infinity;
      }
      return results;
    },
    placeholders: (certs) => placeholders(shop, certs),
    async status(cert) {
      const state = await inspect(cert, services.host, context);
      return statusOf(state, context.clock.now(), await shop.sharedStatus(cert));
    },
    async preview(cert, options) {
      const state = await inspect(cert, services.host, context);
      return preview(
        { ...state, outvoted: (await shop.sharedStatus(cert)).outvoted },
        options,
        context,
      );
    },
    revoke: async (cert, reason) =>
      (await import('./revoke.js')).revoke(cert, reason, services, context),
    replaceAccount: async (ca) => (await services.issuers()).replaceAccount(ca, context),
    async watch(onChange) {
      if (config.store) await store.open(onChange);
    },
    storeProblem: store.problem,
    close: () => services.close(),
  };
}
