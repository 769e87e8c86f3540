import { isIP } from 'node:net';
import { join } from 'node:path';
import type { CertSettings, CopySettings } from '../../config/settings.js';
import { printable, UsageError } from '../../system/errors.js';

export type Snippet = (cert: CertSettings) => string[];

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

/** How a web server on port 80 takes part in HTTP-01. `taken`: certkeep needs the port itself. */
export type Port80 =
  | { kind: 'webroot'; path: string }
  | { kind: 'proxy'; url: string }
  | { kind: 'taken' }
  | { kind: 'unused' };

export function port80Of(cert: CertSettings): Port80 {
  for (const challenge of [cert.challenge, ...Object.values(cert.perDomain)]) {
    if (challenge?.kind === 'webroot') return { kind: 'webroot', path: checked(challenge.path) };
    if (challenge?.kind !== 'listenHTTP') continue;
    const { host = '0.0.0.0', port } = challenge.address;
    if (port === 80) return { kind: 'taken' };
    const reachable = host === '0.0.0.0' || host === '::' ? '127.0.0.1' : checked(host);
    return { kind: 'proxy', url: `http://${inUrl(reachable)}:${String(port)}` };
  }
  return { kind: 'unused' };
}

export const PORT_80_TAKEN = '# No host on port 80: certkeep listens there itself (listenHTTP).';
export const CATCH_ALL =
  '# The catch-all for port 80. One serves every certificate: add it only once.';
