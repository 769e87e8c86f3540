import { getServers } from 'node:dns';
import { isIPv6 } from 'node:net';
import { CertkeepError, printable } from '../system/errors.js';

export interface DnsServer {
  host: string;
  port: number;
}

export const DNS_PORT = 53;

/** Reads `host`, `host:port`, a bare IPv6 address or `[address]:port`. */
export function parseServer(text: string): DnsServer | undefined {
  if (isIPv6(text)) return { host: text, port: DNS_PORT };
  const [, bracketed, plain, digits] = /^(?:\[(.+)\]|([\w.-]+))(?::(\d{1,5}))?$/.exec(text) ?? [];
  const host = bracketed !== undefined && isIPv6(bracketed) ? bracketed : plain;
  const port = Number(digits ?? DNS_PORT);
  return host !== undefined && port >= 1 && port <= 65535 ? { host, port } : undefined;
}

export function toServer(text: string): DnsServer {
  const server = parseServer(text);
  if (server) return server;
  throw new CertkeepError('dns-server-invalid', `"${printable(text)}" is not a server's address`, {
    hint: 'Write it as host or host:port.',
  });
}

export function formatServer({ host, port }: DnsServer): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${String(port)}`;
}

export function serversOrSystem(configured: string[]): DnsServer[] {
  return (configured.length > 0 ? configured : getServers()).map(toServer);
}
