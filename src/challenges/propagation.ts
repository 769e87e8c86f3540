import type { DnsProvider } from '../../providers/provider.js';
import type { DnsSettings } from '../config/settings.js';
import { whyMissing, type Lack } from '../dns/presence.js';
import type { Resolver } from '../dns/query.js';
import { serversOrSystem, toServer, type DnsServer } from '../dns/servers.js';
import { findNameServers, findZone, type NameServer } from '../dns/zones.js';
import type { Logger } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { poll, retry, sleep } from '../system/retry.js';
import { SECOND } from '../system/time.js';
import { forEachName } from './method.js';

interface Expected {
  name: string;
  /** Empty if it is not known yet. */
  zone: string;
  value: string;
}

export interface PropagationOptions {
  dns: DnsSettings;
  provider?: Pick<DnsProvider, 'propagationTimeoutSeconds' | 'pollingIntervalSeconds'>;
  resolver: Resolver;
  log: Logger;
}

/** One server that has yet to show the values at one name. */
interface Check {
  name: string;
  values: string[];
  server: NameServer;
  lack?: Lack | undefined;
}

const DEFAULT_TIMEOUT_SECONDS = 120;
const DEFAULT_INTERVAL_SECONDS = 2;
const REASONS_SHOWN = 4;

function unnamed(address: DnsServer): NameServer {
  return { name: '', addresses: [address] };
}

async function authoritiesOf(zone: string, { resolver, log }: PropagationOptions) {
  const { signal } = resolver;
  const servers = await retry(() => findNameServers(zone, resolver), { signal, attempts: 2 });
  const usable = servers.filter(({ addresses }) => addresses.length > 0);
  if (usable.length === 0) {
    throw new CertkeepError('dns-no-name-servers', `found no address of a name server of ${zone}`, {
      hint: 'Check its NS records, or list its servers in dnsPropagationServers.',
    });
  }
  for (const { name } of servers.filter((server) => !usable.includes(server))) {
    log.warn(`not waiting for ${name}, a name server of ${zone}: found no address for it`);
  }
  return usable;
}

async function checksFor(records: Expected[], options: PropagationOptions): Promise<Check[]> {
  const { dns, resolver } = options;
  const byZone = new Map<string, Promise<NameServer[]>>();
  const authorities = async (name: string, known = ''): Promise<NameServer[]> => {
    if (dns.propagationServers.length > 0) return dns.propagationServers.map(toServer).map(unnamed);
    const zone = known || (dns.zone ?? (await findZone(name, resolver)));
    const servers = byZone.get(zone) ?? authoritiesOf(zone, options);
    byZone.set(zone, servers);
    return servers;
  };
  const checks = await forEachName(records, async (name, atName) => {
    const servers = [
      ...(dns.propagationCheck ? await authorities(name, atName[0]?.zone) : []),
      ...(dns.recursivePropagationCheck ? serversOrSystem(dns.resolvers).map(unnamed) : []),
    ];
    const values = atName.map(({ value }) => value);
    return servers.map((server) => ({ name, values, server }));
  });
  return checks.flat();
}

function describe({ server, lack }: Check): string {
  return `${lack?.problem ?? ''}${server.name ? ` (${server.name})` : ''}`;
}

function timedOut(pending: Check[], seconds: number): CertkeepError {
  const name = pending[0]?.name ?? '';
  const atName = pending.filter((check) => check.name === name);
  const reasons = atName.slice(0, REASONS_SHOWN).map(describe).join('; ');
  const hint = atName.every(({ lack }) => lack?.kind === 'partial')
    ? 'The provider seems to replace the TXT value at a name. Make it add one beside the others, ' +
      'or with exec, set EXEC_SEQUENCE_INTERVAL=60.'
    : "Check that server's zone transfers, or raise the provider's _PROPAGATION_TIMEOUT. " +
      'If this host sees another view than the CA, set dnsResolver or dnsPropagationServers.';
  const message = `the TXT record at ${name} is not everywhere after ${String(seconds)} s: ${reasons}`;
  return new CertkeepError('dns-propagation-timeout', message, { hint });
}

/** Resolves the moment that every server the CA might ask has every record. */
export async function awaitPropagation(
  records: Expected[],
  options: PropagationOptions,
): Promise<void> {
  const { dns, provider, resolver, log } = options;
  const { signal } = resolver;
  const seconds = provider?.propagationTimeoutSeconds ?? DEFAULT_TIMEOUT_SECONDS;
  const maxMs = (provider?.pollingIntervalSeconds ?? DEFAULT_INTERVAL_SECONDS) * SECOND;
  const deadline = performance.now() + seconds * SECOND;
  let pending = await checksFor(records, options);
  const onTimeout = (): Error => timedOut(pending, seconds);
  const ask = async (check: Check): Promise<void> => {
    // With many names and a silent server, a single round can outlast the whole wait.
    if (performance.now() > deadline && pending.some(({ lack }) => lack)) {
      check.lack ??= { kind: 'unknown', problem: 'no time was left to ask' };
    } else check.lack = await whyMissing(check.server, check, signal);
  };
  const round = async (): Promise<true | undefined> => {
    await forEachName(pending, (_, checks) => Promise.all(checks.map(ask)));
    pending = pending.filter(({ lack }) => lack);
    if (!pending[0]) return true;
    log.debug(`waiting for the TXT record at ${pending[0].name}: ${describe(pending[0])}`);
    return undefined;
  };
  await poll(round, { signal, timeoutMs: seconds * SECOND, firstMs: 25, maxMs, onTimeout });
  if (dns.propagationWaitSeconds) await sleep(dns.propagationWaitSeconds * SECOND, signal);
}
