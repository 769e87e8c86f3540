import { randomBytes } from 'node:crypto';
import { CertkeepError, printable } from '../system/errors.js';
import { addressesOf } from './exchange.js';
import { TYPE } from './message.js';
import { canonical, isPlainName, isWithin, parentOf } from './names.js';
import { MAX_CNAME_HOPS, QUERY_TIMEOUT_MS, askServer, lookUp, query } from './query.js';
import { tooManyCnames, valuesAt, type Resolver } from './query.js';
import { DNS_PORT, toServer, type DnsServer } from './servers.js';

export interface NameServer {
  name: string;
  addresses: DnsServer[];
}

/** Yields each name that `name` leads to, before asking about that one. */
export async function* cnamesFrom(name: string, resolver: Resolver): AsyncGenerator<string> {
  for (let current = name, hops = 1; ; hops++) {
    const { answers } = await query(current, 'CNAME', resolver);
    const [target] = valuesAt(answers, current, 'CNAME');
    if (target === undefined) return;
    if (hops > MAX_CNAME_HOPS) throw tooManyCnames(name);
    if (!isPlainName(target)) {
      const cause = `${current} is a CNAME for "${printable(target)}", which is not a plain name`;
      throw new CertkeepError('dns-cname-invalid', cause, {
        hint: 'Point it at a name made of letters, digits, hyphens and underscores.',
      });
    }
    yield target;
    current = target;
  }
}

/** Whether a wildcard made up this CNAME (RFC 4592): then a sibling that nobody set has it too. */
export async function isWildcardCname(name: string, target: string, resolver: Resolver) {
  const sibling = `_${randomBytes(6).toString('hex')}.${parentOf(name)}`;
  const reply = await query(sibling, 'CNAME', resolver).catch(() => undefined);
  resolver.signal.throwIfAborted();
  return valuesAt(reply?.answers ?? [], sibling, 'CNAME').includes(target);
}

/** The zone that holds a name, which need not exist: the owner of the closest SOA record. */
export async function findZone(name: string, resolver: Resolver): Promise<string> {
  for (let candidate = name; candidate !== ''; candidate = parentOf(candidate)) {
    const { answers, authorities } = await query(candidate, 'SOA', resolver);
    // An SOA record that comes with a CNAME describes the target's zone.
    if (answers.some((record) => record.type === TYPE.CNAME)) continue;
    const zone = [...answers, ...authorities]
      .filter((record) => record.type === TYPE.SOA)
      .map((record) => canonical(record.name))
      .find((owner) => isWithin(candidate, owner));
    if (zone === '') break;
    if (zone !== undefined) return zone;
  }
  throw new CertkeepError('dns-zone-unknown', `found no DNS zone that holds ${name}`, {
    hint: 'Check the name, or set dnsZone or dnsResolver.',
  });
}

/** The configured servers by address, so that one on an unusual port is asked on that port. */
async function configuredServers(resolver: Resolver): Promise<DnsServer[]> {
  const options = { signal: resolver.signal, timeoutMs: resolver.timeoutMs ?? QUERY_TIMEOUT_MS };
  const servers = [...(resolver.authorities ?? []), ...resolver.resolvers].map(toServer);
  const found = servers.map((server) => addressesOf(server, options).catch(() => []));
  return (await Promise.all(found)).flat();
}

async function hostAddresses(name: string, resolver: Resolver): Promise<string[]> {
  const results = await Promise.allSettled([
    lookUp(name, 'A', resolver),
    lookUp(name, 'AAAA', resolver),
  ]);
  resolver.signal.throwIfAborted();
  return results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
}

/** A zone's name servers. One whose name does not resolve has no addresses. */
export async function findNameServers(zone: string, resolver: Resolver): Promise<NameServer[]> {
  const names = await lookUp(zone, 'NS', resolver);
  const configured = await configuredServers(resolver);
  const withPort = (host: string): DnsServer =>
    configured.find((server) => server.host === host) ?? { host, port: DNS_PORT };
  return Promise.all(
    names.map(async (name) => ({
      name,
      addresses: (await hostAddresses(name, resolver)).map(withPort),
    })),
  );
}

/** The NS records that the parent zone holds for `zone`, without asking the zone itself. */
export async function findDelegation(zone: string, resolver: Resolver): Promise<string[]> {
  const servers = await findNameServers(await findZone(parentOf(zone), resolver), resolver);
  const question = { name: zone, type: 'NS', recursive: false } as const;
  const answered = new AbortController();
  const signal = AbortSignal.any([resolver.signal, answered.signal]);
  const options = { signal, timeoutMs: resolver.timeoutMs ?? QUERY_TIMEOUT_MS };
  const reply = await Promise.any(
    servers.flatMap(({ addresses }) => addresses.map((at) => askServer(at, question, options))),
  );
  answered.abort();
  return valuesAt([...reply.answers, ...reply.authorities], zone, 'NS').filter(isPlainName);
}
