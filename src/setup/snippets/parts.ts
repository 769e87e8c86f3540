import { isIP } from 'node:net';
import { join } from 'node:path';
import type { CertSettings, ChallengeSettings, CopySettings } from '../../config/settings.js';
import { printable, UsageError } from '../../system/errors.js';

/** `all` is every certificate of the config. */
export type Snippet = (cert: CertSettings, all: CertSettings[]) => string[];

export const CHALLENGE_PATH = '/.well-known/acme-challenge/';

/** Each service has its own rules for these characters, and some have no way to escape them. */
export function checked(path: string): string {
  if (!/["'\\$\p{Cc}\p{Cf}]/u.test(path)) return path;
  throw new UsageError('snippet-path', `the path ${printable(path)} cannot be quoted safely`, {
    hint: 'Use a path without quotes, backslashes, "$" or control characters.',
  });
}

export function livePath(cert: CertSettings, file: string): string {
  return checked(join(cert.directory, file));
}

/** The copy meant for a service that insists on owning its files, if the config has one. */
export function copyPath(
  cert: CertSettings,
  content: CopySettings['content'],
  isOwner: (owner: string | undefined) => boolean,
): string | undefined {
  const copy = cert.copies.find((c) => c.content === content && isOwner(c.owner ?? cert.owner));
  return copy && checked(copy.path);
}

/** An unset owner is whoever runs certkeep, which for a system service is root. */
export function isRoot(owner: string | undefined): boolean {
  return owner === undefined || owner === 'root' || owner === '0';
}

export function inUrl(host: string): string {
  return isIP(host) === 6 ? `[${host}]` : host;
}

/** How a web server on port 80 answers HTTP-01. */
export type Route = { kind: 'webroot'; path: string } | { kind: 'proxy'; url: string };

/** A virtual host on port 80. */
export interface PlainHost {
  names: string[];
  route: Route | undefined;
}

/** The lines that go inside a site's own hosts. */
export type Parts = Record<'tls' | 'challenge', Snippet>;

const challengesOf = (cert: CertSettings) => [cert.challenge, ...Object.values(cert.perDomain)];

const takesPort80 = (challenge: ChallengeSettings | undefined): boolean =>
  challenge?.kind === 'listenHTTP' && challenge.address.port === 80;

function routeOf(challenge: ChallengeSettings | undefined): Route | undefined {
  if (challenge?.kind === 'webroot') return { kind: 'webroot', path: checked(challenge.path) };
  if (challenge?.kind !== 'listenHTTP' || takesPort80(challenge)) return undefined;
  const { host = '0.0.0.0', port } = challenge.address;
  const reachable = host === '0.0.0.0' || host === '::' ? '127.0.0.1' : checked(host);
  return { kind: 'proxy', url: `http://${inUrl(reachable)}:${String(port)}` };
}

/**
 * A host for each way in which the certificate's names are proved. It claims those names alone, so
 * it stands beside a default host and other certificates' hosts. A name that is not proved over
 * HTTP gets the config's first route, since a wildcard's host also receives other certificates'
 * names. There is no host if certkeep needs the port itself.
 */
export function plainHosts(cert: CertSettings, all: CertSettings[]): PlainHost[] {
  const challenges = all.flatMap(challengesOf);
  const common = routeOf(challenges.find(routeOf));
  if ((common ? challengesOf(cert) : challenges).some(takesPort80)) return [];
  const hosts = new Map<string | undefined, PlainHost>();
  for (const name of cert.domains) {
    const route = routeOf(cert.perDomain[name] ?? cert.challenge) ?? common;
    const key = JSON.stringify(route);
    hosts.set(key, { names: [...(hosts.get(key)?.names ?? []), name], route });
  }
  return [...hosts.values()];
}

/** `linesOf` each route, for the host on port 80 that a site already has. */
export function challengePart(linesOf: (route: Route) => string[]): Snippet {
  return (cert, all) => {
    const hosts = plainHosts(cert, all);
    if (hosts.length === 0) return [PORT_80_TAKEN];
    return hosts.flatMap(({ names, route }) => [
      `# At the top of the host on port 80 for ${names.join(' ')}`,
      ...(route ? linesOf(route) : [NO_ROUTE]),
    ]);
  };
}

export const OWN_SETTINGS = "    # The site's own settings go here.";
export const OWN_HOST = '# If the site has its own host on port 80, use --part instead of this.';
export const NO_ROUTE =
  '    # No certificate is proved over HTTP. If that changes, print this again.';
export const PORT_80_TAKEN = '# No host on port 80: certkeep listens there itself (listenHTTP).';
