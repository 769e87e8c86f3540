import { readFileSync } from 'node:fs';
import { isIP, isIPv6 } from 'node:net';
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

/** The servers that a resolv.conf names. With none, resolv.conf(5) has the local one asked. */
export function parseResolvConf(text: string): DnsServer[] {
  const lines = [...text.matchAll(/^[^\S\n]*nameserver[ \t]+([^\s#;]+)/gm)];
  const servers = lines
    .flatMap(([, address = '']) => parseServer(address) ?? [])
    .filter(({ host }) => isIP(host));
  return servers.length > 0 ? servers : [{ host: '127.0.0.1', port: DNS_PORT }];
}

/** Node's own list dates from the start of the process, and drops a link-local address's scope. */
function systemServers(): DnsServer[] {
  try {
    return parseResolvConf(readFileSync('/etc/resolv.conf', 'utf8'));
  } catch {
    return parseResolvConf('');
  }
}

export function serversOrSystem(configured: string[]): DnsServer[] {
  return configured.length > 0 ? configured.map(toServer) : systemServers();
}
