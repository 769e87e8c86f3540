import { dirname } from 'node:path';
import type { CertSettings, ChallengeSettings, DnsSettings } from '../config/settings.js';
import type { ServedRecord } from '../dns/authority.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable } from '../system/errors.js';
import { finishAll } from '../system/retry.js';
import type { AlpnAnswer } from './listen-tls.js';
import type { Method } from './method.js';
import { createNameTurns, type NameTurns } from './name-turns.js';
import type { Providers } from './providers.js';
import { createListenerPool, type ListenerPool } from './shared-listener.js';
import type { Challenge, ChallengeType, Solver } from './solver.js';
import { awaitWebServer } from './web-server.js';

export interface Solvers {
  /** Reads credentials, and throws if they are unusable. It uses no network. */
  solverFor(cert: CertSettings, context: Context): Promise<Solver>;
  close(): Promise<void>;
}

/** What the jobs of one process have in common. */
interface Shared {
  http: ListenerPool<string>;
  tls: ListenerPool<AlpnAnswer>;
  dns: ListenerPool<ServedRecord[]>;
  providers?: Promise<Providers>;
  turns: NameTurns;
  /** For providers, which outlive the certificate that first asked for them. */
  log: Context['log'];
}

const TYPES: Record<ChallengeSettings['kind'], ChallengeType> = {
  webroot: 'http-01',
  listenHTTP: 'http-01',
  listenTLS: 'tls-alpn-01',
  listenDNS: 'dns-01',
  dnsProvider: 'dns-01',
};

async function openProvider(
  { provider: name, dns }: { provider: string; dns: DnsSettings },
  cert: CertSettings,
  shared: Shared,
  context: Context,
) {
  const { loadCredentials } = await import('../secrets/credentials.js');
  const credentials = await loadCredentials(dns, context);
  shared.providers ??= import('./providers.js').then(({ openProviders }) => openProviders());
  const stateDir = dirname(cert.directory);
  const provider = await (await shared.providers).get(name, credentials, shared.log, stateDir);
  return { provider, dns, credentials, turns: shared.turns };
}

async function openMethod(
  settings: ChallengeSettings,
  cert: CertSettings,
  shared: Shared,
  context: Context,
): Promise<Method> {
  switch (settings.kind) {
    case 'webroot':
      return (await import('./webroot.js')).webrootMethod(settings.path);
    case 'listenHTTP':
      return (await import('./listen-http.js')).httpMethod(shared.http.at(settings), context);
    case 'listenTLS':
      return (await import('./listen-tls.js')).tlsMethod(shared.tls.at(settings), context);
    case 'listenDNS': {
      const { responderMethod } = await import('./listen-dns.js');
      return responderMethod(shared.dns.at(settings), settings.dns, context);
    }
    case 'dnsProvider': {
      const host = await openProvider(settings, cert, shared, context);
      const { ProviderMethod } = await import('./dns-provider.js');
      return new ProviderMethod(host, context);
    }
  }
}

function settingsFor(cert: CertSettings, domain: string): ChallengeSettings {
  const settings = Object.hasOwn(cert.perDomain, domain) ? cert.perDomain[domain] : cert.challenge;
  if (settings) return settings;
  throw new CertkeepError('challenge-missing', `no challenge is set for ${printable(domain)}`, {
    hint: 'Set webroot, listenHTTP, listenTLS, listenDNS or dnsProvider.',
  });
}

/** The choices that some name really uses. A CSR's names may not be known yet. */
function settingsInUse(cert: CertSettings): ChallengeSettings[] {
  const isCovered = !cert.csr && cert.domains.every((name) => Object.hasOwn(cert.perDomain, name));
  const fallback = cert.challenge && !isCovered ? [cert.challenge] : [];
  return [...fallback, ...Object.values(cert.perDomain)];
}

async function openSolver(cert: CertSettings, shared: Shared, context: Context): Promise<Solver> {
  // Names with equal settings share a method, so that their records go up in one batch.
  const methods = new Map<string, Method>();
  for (const settings of settingsInUse(cert)) {
    const key = JSON.stringify(settings);
    if (!methods.has(key)) methods.set(key, await openMethod(settings, cert, shared, context));
  }
  const inEachMethod = async <T>(
    challenges: Challenge[],
    step: (method: Method, own: Challenge[]) => Promise<T> | undefined,
  ): Promise<T[]> => {
    const keys = challenges.map(({ domain }) => JSON.stringify(settingsFor(cert, domain)));
    const work = [...methods].flatMap(([key, method]) => {
      const own = challenges.filter((_, index) => keys[index] === key);
      return own.length > 0 ? (step(method, own) ?? []) : [];
    });
    await finishAll(work);
    return Promise.all(work);
  };
  let endTurn: (() => void) | undefined;
  return {
    notes: [...methods.values()].flatMap(({ note }) => note ?? []),
    typeFor: (domain) => TYPES[settingsFor(cert, domain).kind],
    async prepare(challenges) {
      await inEachMethod(challenges, (method, own) => method.prepare?.(own));
    },
    pauseAfter: (domain) =>
      methods.get(JSON.stringify(settingsFor(cert, domain)))?.pauseAfter?.(domain),
    async present(challenges) {
      const claims = await inEachMethod(challenges, (method, own) => method.claimsFor?.(own));
      endTurn?.();
      endTurn = await shared.turns(claims.flat(), context.signal);
      await inEachMethod(challenges, (method, own) => method.present(own));
      if (challenges.some(({ type }) => type === 'http-01')) await awaitWebServer(context);
    },
    async cleanUp(challenges) {
      try {
        await inEachMethod(challenges, (method, own) => method.cleanUp(own));
      } finally {
        endTurn?.();
      }
    },
  };
}

export function openSolvers({ log }: Context): Solvers {
  const shared: Shared = {
    http: createListenerPool(),
    tls: createListenerPool(),
    dns: createListenerPool(),
    turns: createNameTurns(),
    log,
  };
  return {
    solverFor: (cert, context) => openSolver(cert, shared, context),
    async close() {
      await Promise.all([shared.http.close(), shared.tls.close(), shared.dns.close()]);
      await (await shared.providers)?.close();
    },
  };
}
