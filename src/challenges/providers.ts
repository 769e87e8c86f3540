import { isAbsolute } from 'node:path';
import { hookOf } from '../../providers/acme-sh/names.js';
import { builtInProvider, PROVIDER_NAMES, type ProviderName } from '../../providers/catalog.js';
import { createGates, type BuiltInContext } from '../../providers/kit/gate.js';
import type { Credentials, DnsProvider } from '../../providers/provider.js';
import { ignoredVariables } from '../../providers/variables.js';
import type { Logger } from '../system/context.js';
import { atMost } from '../system/descriptors.js';
import { CertkeepError, printable } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';

export interface Providers {
  /** Certificates with the same provider and credentials share one login and one zone cache. */
  get(
    nameOrPath: string,
    credentials: Credentials & { digest: string },
    log: Pick<Logger, 'debug' | 'warn'>,
    stateDir: string,
  ): Promise<DnsProvider>;
  close(): Promise<void>;
}

type Factory = (context: BuiltInContext) => DnsProvider | Promise<DnsProvider>;

const BUILT_IN: Record<ProviderName, () => Promise<{ default: Factory }>> = {
  rfc2136: () => import('../../providers/rfc2136.js'),
  pdns: () => import('../../providers/pdns.js'),
  cloudflare: () => import('../../providers/cloudflare.js'),
  route53: () => import('../../providers/route53.js'),
  inwx: () => import('../../providers/inwx.js'),
  porkbun: () => import('../../providers/porkbun.js'),
  hetzner: () => import('../../providers/hetzner.js'),
  duckdns: () => import('../../providers/duckdns.js'),
  gandiv5: () => import('../../providers/gandiv5.js'),
  ovh: () => import('../../providers/ovh.js'),
  digitalocean: () => import('../../providers/digitalocean.js'),
  desec: () => import('../../providers/desec.js'),
  gcloud: () => import('../../providers/gcloud.js'),
  azuredns: () => import('../../providers/azuredns.js'),
  exec: () => import('../../providers/exec.js'),
  httpreq: () => import('../../providers/httpreq.js'),
  'acme-dns': () => import('../../providers/acme-dns.js'),
};

/** The built-in providers queue their own requests. A user's module may open a socket per call. */
function withFewCalls(provider: DnsProvider): DnsProvider {
  const limit = createLimiter(atMost(32));
  return {
    ...provider,
    add: (records, signal) => limit(() => provider.add(records, signal), signal),
    remove: (records, signal) => limit(() => provider.remove(records, signal), signal),
  };
}

async function openProvider(
  nameOrPath: string,
  context: BuiltInContext,
  stateDir: string,
): Promise<DnsProvider> {
  const name = builtInProvider(nameOrPath);
  if (name) return (await BUILT_IN[name]()).default(context);
  const hook = hookOf(nameOrPath);
  if (hook) {
    const { openHook } = await import('../../providers/acme-sh/bridge.js');
    const { workspaceIn } = await import('./workspace.js');
    return openHook(hook, context, workspaceIn(stateDir));
  }
  if (!isAbsolute(nameOrPath)) {
    throw new CertkeepError('provider-unknown', `no DNS provider "${printable(nameOrPath)}"`, {
      hint: `Use one of ${PROVIDER_NAMES.join(', ')}, acme.sh:dns_NAME, or the path of a module.`,
    });
  }
  const { openOwnModule } = await import('../../providers/own-module.js');
  return withFewCalls(await openOwnModule(nameOrPath, context));
}

export function openProviders(): Providers {
  const opened = new Map<string, Promise<DnsProvider>>();
  const gates = createGates();
  return {
    get(nameOrPath, credentials, log, stateDir) {
      const name = builtInProvider(nameOrPath);
      for (const { message, hint } of name ? ignoredVariables(name, credentials) : []) {
        log.warn(message, { code: 'variable-ignored', hint });
      }
      const key = `${credentials.digest} ${nameOrPath}`;
      let provider = opened.get(key);
      if (!provider) {
        provider = openProvider(nameOrPath, { credentials, log, gates }, stateDir);
        opened.set(key, provider);
        provider.catch(() => opened.delete(key));
      }
      return provider;
    },
    async close() {
      const providers = [...opened.values()];
      opened.clear();
      // A logout that fails changes nothing about the certificates.
      await Promise.allSettled(providers.map(async (provider) => (await provider).close?.()));
    },
  };
}
