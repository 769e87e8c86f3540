import type { DnsProvider, TxtRecord } from '../../providers/provider.js';
import type { DnsSettings } from '../config/settings.js';
import { canonical, isWithin } from '../dns/names.js';
import type { Resolver } from '../dns/query.js';
import { cnamesFrom, findZone } from '../dns/zones.js';
import type { Context, Logger } from '../system/context.js';
import { CertkeepError, errnoOf, messageOf } from '../system/errors.js';
import { retry } from '../system/retry.js';
import { formatDuration, MINUTE, SECOND } from '../system/time.js';
import { dnsRecordOf, forEachName, type Method } from './method.js';
import { awaitPropagation } from './propagation.js';
import type { Challenge } from './solver.js';

interface Search {
  resolver: Resolver;
  zone: string | undefined;
  needsZone: boolean;
  log: Logger;
}

/** Most providers remove one record at a time, and a certificate may have a thousand. */
const CLEAN_UP_MS_PER_RECORD = 5 * SECOND;

/** The name and those it leads to. A lookup may fail if nothing else depends on the resolver. */
async function cnameChain(name: string, search: Search): Promise<string[]> {
  const chain = [name];
  try {
    for await (const target of cnamesFrom(name, search.resolver)) chain.push(target);
  } catch (error) {
    const isLookup = ['dns-lookup-failed', 'dns-unreachable'].includes(errnoOf(error) ?? '');
    if (!isLookup || (search.needsZone && search.zone === undefined)) throw error;
    search.log.debug(`taking ${chain.at(-1) ?? name} for no CNAME: ${messageOf(error)}`);
  }
  return chain;
}

/** Where the record for a challenge's name really goes. */
async function locate(start: string, search: Search): Promise<{ name: string; zone: string }> {
  const { zone, needsZone, resolver } = search;
  const chain = await cnameChain(start, search);
  const last = chain.at(-1) ?? start;
  if (zone === undefined) {
    return { name: last, zone: needsZone ? await findZone(last, resolver) : '' };
  }
  const name = chain.findLast((each) => isWithin(each, zone));
  if (name !== undefined) return { name, zone: needsZone ? zone : '' };
  throw new CertkeepError('dns-zone-mismatch', `${last} is not in dnsZone, which is ${zone}`, {
    hint: `Correct dnsZone, or make ${start} a CNAME for a name in that zone.`,
  });
}

async function recordsFor(challenges: Challenge[], search: Search): Promise<TxtRecord[]> {
  const { signal } = search.resolver;
  const wanted = challenges.map((challenge) => ({ ...challenge, ...dnsRecordOf(challenge) }));
  const groups = await forEachName(wanted, async (start, atName) => {
    const place = await retry(() => locate(start, search), { signal, attempts: 2 });
    return atName.map(({ domain, value, token, keyAuthorization }) => {
      return { ...place, domain, value, token, keyAuthorization };
    });
  });
  return groups.flat();
}

async function withinCleanUpTime(count: number, work: (signal: AbortSignal) => Promise<void>) {
  const timeoutMs = MINUTE + count * CLEAN_UP_MS_PER_RECORD;
  const signal = AbortSignal.timeout(timeoutMs);
  try {
    await work(signal);
  } catch (error) {
    if (!signal.aborted) throw error;
    const message = `the DNS provider did not finish in ${formatDuration(timeoutMs)}`;
    throw new CertkeepError('timeout', message, { hint: 'Check that the DNS host answers.' });
  }
}

/** DNS-01 (RFC 8555 section 8.4) through whoever hosts the zone. */
export function providerMethod(provider: DnsProvider, dns: DnsSettings, context: Context): Method {
  const searchUntil = (signal: AbortSignal): Search => ({
    resolver: { resolvers: dns.resolvers, authorities: provider.resolvers, signal },
    zone: dns.zone === undefined ? undefined : canonical(dns.zone),
    needsZone: provider.needsZone ?? true,
    log: context.log,
  });
  /** By token. A CNAME may change before the clean-up, and a token with no record left nothing. */
  const placed = new Map<string, TxtRecord | undefined>();
  const { sequenceIntervalSeconds: pause } = provider;
  return {
    pauseMs: pause === undefined ? undefined : pause * SECOND,
    async present(challenges) {
      for (const { token } of challenges) placed.set(token, placed.get(token));
      const search = searchUntil(context.signal);
      const records = await recordsFor(challenges, search);
      for (const record of records) {
        placed.set(record.token, record);
        context.log.debug(`adding a TXT record at ${record.name}`);
      }
      await provider.add(records, context.signal);
      await awaitPropagation(records, {
        dns,
        provider,
        resolver: search.resolver,
        log: search.log,
      });
    },
    async cleanUp(challenges) {
      const leftOver = challenges.filter(({ token }) => !placed.has(token));
      const records = challenges.flatMap(({ token }) => placed.get(token) ?? []);
      await withinCleanUpTime(challenges.length, async (signal) => {
        records.push(...(await recordsFor(leftOver, searchUntil(signal))));
        if (records.length > 0) await provider.remove(records, signal);
      });
    },
  };
}
