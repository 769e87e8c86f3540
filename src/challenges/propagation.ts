import type { DnsProvider } from '../../providers/provider.js';
import type { DnsSettings } from '../config/settings.js';
import { canonical, isWithin } from '../dns/names.js';
import { isDown, whyMissing, type Lack } from '../dns/presence.js';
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
  provider?: Pick<
    DnsProvider,
    'propagationTimeoutSeconds' | 'pollingIntervalSeconds' | 'settleSeconds'
  >;
  resolver: Resolver;
  log: Logger;
  /** The next step if the record does not show, where no provider is to blame. */
  hint?: string;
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
/** Checks are this close at first. Later they are a tenth of the time so far apart. */
const QUICK_POLL_MS = 250;
/** However many names wait, name servers get no more than 200 queries a second from one order. */
const MS_PER_QUERY = 5;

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
    const given = canonical(dns.zone ?? '');
    const zone = known || (given && isWithin(name, given) ? given : await findZone(name, resolver));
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

function timedOut(pending: Check[], seconds: number, ownHint?: string): CertkeepError {
  const name = pending[0]?.name ?? '';
  const atName = pending.filter((check) => check.name === name);
  const reasons = atName.slice(0, REASONS_SHOWN).map(describe).join('; ');
  const hint = atName.every(({ lack }) => lack?.kind === 'partial')
    ? 'The provider seems to replace the TXT value at a name. Make it add one beside the others, ' +
      'or with exec, set EXEC_SEQUENCE_INTERVAL=60.'
    : "Check that server's zone transfers, or raise the provider's _PROPAGATION_TIMEOUT. " +
      'If this host sees another view than the CA, set dnsResolver or dnsPropagationServers.';
  const message = `the TXT record at ${name} is not everywhere after ${String(seconds)} s: ${reasons}`;
  return new CertkeepError('dns-propagation-timeout', message, { hint: ownHint ?? hint });
}

/** Asks once about each check, and notes on it what is lacking. */
async function askAll(checks: Check[], deadline: number, signal: AbortSignal): Promise<void> {
  // A silent server costs seconds for each name, so it gets one chance in a round.
  const silent = new Map<string, Lack>();
  const ask = async (check: Check): Promise<void> => {
    const server = JSON.stringify(check.server.addresses);
    if (silent.has(server)) check.lack = silent.get(server);
    else if (performance.now() > deadline && checks.some(({ lack }) => lack && !isDown(lack))) {
      check.lack ??= { kind: 'absent', problem: 'no time was left to ask' };
    } else check.lack = await whyMissing(check.server, check, signal);
    if (check.lack?.kind === 'silent') silent.set(server, check.lack);
  };
  await forEachName(checks, (_, atName) => Promise.all(atName.map(ask)));
}

/** The checks that stand in the way: all but those of a server that is down beside one that is up. */
function blocking(checks: Check[]): Check[] {
  const seen = new Set(checks.filter(({ lack }) => !lack).map(({ name }) => name));
  return checks.filter(({ name, lack }) => lack && !(isDown(lack) && seen.has(name)));
}

async function awaitServers(checks: Check[], options: PropagationOptions): Promise<void> {
  const { provider, resolver, log } = options;
  const { signal } = resolver;
  const seconds = provider?.propagationTimeoutSeconds ?? DEFAULT_TIMEOUT_SECONDS;
  const slowestMs = (provider?.pollingIntervalSeconds ?? DEFAULT_INTERVAL_SECONDS) * SECOND;
  const start = performance.now();
  const deadline = start + seconds * SECOND;
  let pending = checks;
  const round = async (pauseAtLeast: (ms: number) => void): Promise<true | undefined> => {
    await askAll(pending, deadline, signal);
    pending = pending.filter(({ lack }) => lack);
    if (!pending[0]) return true;
    log.debug(`waiting for the TXT record at ${pending[0].name}: ${describe(pending[0])}`);
    const now = performance.now();
    const pause = Math.max((now - start) / 10, pending.length * MS_PER_QUERY);
    pauseAtLeast(Math.min(pause, slowestMs, (deadline - now) / 2));
    return undefined;
  };
  const late = new Error('time is up');
  const pace = {
    timeoutMs: seconds * SECOND,
    firstMs: 25,
    maxMs: Math.min(QUICK_POLL_MS, slowestMs),
  };
  try {
    await poll(round, { ...pace, signal, onTimeout: () => late });
  } catch (error) {
    if (error !== late) throw error;
    if (blocking(checks).length > 0) throw timedOut(blocking(checks), seconds, options.hint);
    const reasons = [...new Set(pending.map(describe))].slice(0, REASONS_SHOWN).join('; ');
    log.warn(`going on, as every name server that answers has the TXT record: ${reasons}`, {
      code: 'dns-server-down',
      hint: "Repair that server, or take it out of the zone's NS records.",
    });
  }
}

/** Resolves once every server that the CA might ask has every record. */
export async function awaitPropagation(
  records: Expected[],
  options: PropagationOptions,
): Promise<void> {
  const { dns, provider, resolver, log } = options;
  await awaitServers(await checksFor(records, options), options);
  // Hosted DNS is anycast: the CA asks other machines than those that answered here.
  const seconds = dns.propagationWaitSeconds ?? provider?.settleSeconds ?? 0;
  if (seconds === 0) return;
  log.debug(`letting the TXT records settle for ${String(seconds)} s`);
  await sleep(seconds * SECOND, resolver.signal);
}
