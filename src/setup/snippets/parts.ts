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

/** A virtual host on port 80. The one without names is the catch-all. */
export interface PlainHost {
  comment: string[];
  names: string[];
  route: Route | undefined;
}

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
 * The catch-all is added once and serves every certificate, so it depends on the whole config and
 * is the same in each snippet. Names that it would send to the wrong place get a host of their own.
 * There is no host if certkeep needs the port itself.
 */
export function plainHosts(cert: CertSettings, all: CertSettings[]): PlainHost[] {
  const challenges = all.flatMap(challengesOf);
  const common = routeOf(challenges.find(routeOf));
  if ((common ? challengesOf(cert) : challenges).some(takesPort80)) return [];
  const comment = ['# The catch-all for port 80. One serves every certificate: add it only once.'];
  if (!common)
    comment.push('# No certificate is proved over HTTP. If that changes, print it again.');
  const hosts = new Map<string, PlainHost>();
  for (const name of cert.domains) {
    const route = routeOf(cert.perDomain[name] ?? cert.challenge);
    const key = JSON.stringify(route);
    if (!route || key === JSON.stringify(common)) continue;
    const names = [...(hosts.get(key)?.names ?? []), name];
    hosts.set(key, {
      comment: ["# These names' challenges are not where the catch-all looks."],
      names,
      route,
    });
  }
  return [{ comment, names: [], route: common }, ...hosts.values()];
}

export const PORT_80_TAKEN = '# No host on port 80: certkeep listens there itself (listenHTTP).';
