import { randomInt } from 'node:crypto';
import { CertkeepError } from '../system/errors.js';
import { exchange, type ExchangeOptions } from './exchange.js';
import {
  CLASS,
  RCODE,
  TYPE,
  ednsRecord,
  rcodeName,
  type Message,
  type ResourceRecord,
} from './message.js';
import { canonical } from './names.js';
import { formatServer, serversOrSystem, type DnsServer } from './servers.js';
import { encodeMessage } from './wire.js';

export type QueryType = 'A' | 'AAAA' | 'CAA' | 'CNAME' | 'NS' | 'SOA' | 'TXT';

export interface Resolver {
  /** Each `host` or `host:port`, tried in turn; empty means the system's resolvers. */
  resolvers: string[];
  /** Without `resolvers`, these come before the system's, which get only the names they disown. */
  authorities?: string[] | undefined;
  signal: AbortSignal;
  /** For each server. */
  timeoutMs?: number | undefined;
}

export const QUERY_TIMEOUT_MS = 5000;
export const MAX_CNAME_HOPS = 10;

/** One question to one server, whatever its answer. */
export async function askServer(
  server: DnsServer,
  question: { name: string; type: QueryType; recursive?: boolean },
  options: ExchangeOptions,
): Promise<Message> {
  const send = (additionals: ResourceRecord[]): Promise<Message> => {
    const request = encodeMessage({
      id: randomInt(0x10000),
      recursionDesired: question.recursive ?? true,
      questions: [{ name: question.name, type: TYPE[question.type], class: CLASS.IN }],
      additionals,
    });
    return exchange(server, request, options);
  };
  const reply = await send([ednsRecord()]);
  // RFC 6891 section 7: how a server without EDNS answers.
  return reply.rcode === RCODE.FORMERR ? send([]) : reply;
}

/** Why a reply says nothing about the name, if it does not. */
export function faultOf(reply: Message): string | undefined {
  if (reply.rcode === RCODE.NXDOMAIN) return undefined;
  if (reply.rcode !== RCODE.NOERROR) return rcodeName(reply.rcode);
  const has = (type: number): boolean => reply.authorities.some((record) => record.type === type);
  const isReferral = reply.answers.length === 0 && has(TYPE.NS) && !has(TYPE.SOA);
  return isReferral && !reply.authoritative ? 'a referral to other servers' : undefined;
}

async function askInTurn(
  servers: DnsServer[],
  name: string,
  type: QueryType,
  { signal, timeoutMs = QUERY_TIMEOUT_MS }: Resolver,
): Promise<Message> {
  const hint = 'Set dnsResolver to a server that sees the name as the CA does.';
  let failure: unknown = new CertkeepError('dns-lookup-failed', 'no resolver is set', { hint });
  for (const server of servers) {
    try {
      const reply = await askServer(server, { name, type }, { signal, timeoutMs });
      const fault = faultOf(reply);
      if (fault === undefined) return reply;
      const cause = `${formatServer(server)} answered the ${type} query for ${name} with ${fault}`;
      const transient = reply.rcode === RCODE.SERVFAIL;
      failure = new CertkeepError('dns-lookup-failed', cause, { hint, transient });
    } catch (error) {
      signal.throwIfAborted();
      failure = error;
    }
  }
  throw failure;
}

/** The first reply that has the records, or says that there are none. */
export async function query(name: string, type: QueryType, resolver: Resolver): Promise<Message> {
  if (resolver.resolvers.length === 0 && resolver.authorities?.length) {
    try {
      return await askInTurn(serversOrSystem(resolver.authorities), name, type, resolver);
    } catch (error) {
      if (!(error instanceof CertkeepError && error.code === 'dns-lookup-failed')) throw error;
    }
  }
  return askInTurn(serversOrSystem(resolver.resolvers), name, type, resolver);
}

export function valuesAt(records: ResourceRecord[], name: string, type: QueryType): string[] {
  return records
    .filter((record) => record.type === TYPE[type] && canonical(record.name) === name)
    .map((record) => record.value);
}

export function tooManyCnames(name: string): CertkeepError {
  const cause = `${name} leads through more than ${String(MAX_CNAME_HOPS)} CNAME hops`;
  return new CertkeepError('dns-cname-limit', cause, {
    hint: 'Shorten the chain of CNAME records, or break its loop.',
  });
}

/** The values of a name's records, through any CNAMEs. Empty if it has none or does not exist. */
export async function lookUp(name: string, type: QueryType, resolver: Resolver): Promise<string[]> {
  let current = canonical(name);
  let { answers } = await query(current, type, resolver);
  for (let hops = 0; hops <= MAX_CNAME_HOPS; hops++) {
    const values = valuesAt(answers, current, type);
    const [target] = valuesAt(answers, current, 'CNAME');
    if (values.length > 0 || target === undefined) return values;
    current = target;
    // An authoritative server stops at the edge of its zone.
    if (!answers.some((record) => canonical(record.name) === target)) {
      ({ answers } = await query(target, type, resolver));
    }
  }
  throw tooManyCnames(name);
}

export interface CaaRecord {
  critical: boolean;
  /** Lower case. */
  tag: string;
  /** Outside text, not yet made printable. */
  value: string;
}

/** The CAA records at this name alone; RFC 8659 section 3 has the caller climb the tree. */
export async function lookUpCaa(name: string, resolver: Resolver): Promise<CaaRecord[]> {
  return (await lookUp(name, 'CAA', resolver)).map((text) => {
    const [flags, tag = '', ...words] = text.split(' ');
    return { critical: Number(flags) >= 128, tag: tag.toLowerCase(), value: words.join(' ') };
  });
}
