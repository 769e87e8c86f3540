import { UsageError } from '../system/errors.js';

export const SELF_SIGNED = 'selfsigned';

const LETS_ENCRYPT = 'https://acme-v02.api.letsencrypt.org/directory';
const LETS_ENCRYPT_STAGING = 'https://acme-staging-v02.api.letsencrypt.org/directory';
const GOOGLE = 'https://dv.acme-v02.api.pki.goog/directory';
const GOOGLE_STAGING = 'https://dv.acme-v02.test-api.pki.goog/directory';

const SERVERS = new Map([
  ['letsencrypt', LETS_ENCRYPT],
  ['letsencrypt-staging', LETS_ENCRYPT_STAGING],
  ['zerossl', 'https://acme.zerossl.com/v2/DV90'],
  ['google', GOOGLE],
  [SELF_SIGNED, SELF_SIGNED],
]);

const STAGING = new Map([
  [LETS_ENCRYPT, LETS_ENCRYPT_STAGING],
  [LETS_ENCRYPT_STAGING, LETS_ENCRYPT_STAGING],
  [GOOGLE, GOOGLE_STAGING],
  [GOOGLE_STAGING, GOOGLE_STAGING],
]);

export const SERVER_NAMES = [...SERVERS.keys()];

/** The directory URL that a `server` value stands for, or `selfsigned`. */
export function resolveServer(nameOrUrl: string): string {
  const known = SERVERS.get(nameOrUrl.trim().toLowerCase());
  if (known) return known;
  const url = URL.canParse(nameOrUrl) ? new URL(nameOrUrl) : undefined;
  // RFC 8555 section 6.1 requires HTTPS; on loopback there is nobody in between.
  const isLoopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url?.hostname ?? '');
  if (!url || !(url.protocol === 'https:' || (url.protocol === 'http:' && isLoopback))) {
    const names = SERVER_NAMES.join(', ');
    throw new UsageError('bad-server', `the server must be an https:// URL or one of ${names}`);
  }
  if (url.username || url.password) {
    throw new UsageError('bad-server', "the server's URL must not hold a user name or password");
  }
  return url.href;
}

/** The CA's test service, if it is known to have one. A test service is its own twin. */
export function stagingTwin(url: string): string | undefined {
  return STAGING.get(url);
}
