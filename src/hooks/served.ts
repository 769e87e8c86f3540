// What every IP address behind a certificate's `verify` serves right now.
import { X509Certificate } from 'node:crypto';
import dns from 'node:dns/promises';
import { once } from 'node:events';
import type { CertSettings, VerifyTarget } from '../config/settings.js';
import type { Watched } from '../state/observed.js';
import { CertkeepError, errnoOf } from '../system/errors.js';
import type { CertFacts, Pair } from '../x509/types.js';
import { addressOf, ask, CONNECTION_MS, placeOf, serverNameFor, unreachable } from './verify.js';

export type Served = Omit<Watched['addresses'][number], 'confirmed'>;

interface Installed {
  pair: Pair;
  facts: CertFacts;
}

const MOST_IPS = 32;
const NO_ROUTE = ['ENETUNREACH', 'EADDRNOTAVAIL', 'EAFNOSUPPORT'];

/** By the system's resolver, as a client on this host would find them. */
async function ipsOf(host: string, signal: AbortSignal): Promise<string[]> {
  const done = new AbortController();
  const deadline = AbortSignal.timeout(CONNECTION_MS);
  const ends = [signal, deadline].map(async (each) => {
    await once(each, 'abort', { signal: done.signal });
    throw new Error('its name did not resolve in time');
  });
  try {
    const found = await Promise.race([dns.lookup(host, { all: true }), ...ends]);
    return [...new Set(found.map(({ address }) => address))].sort().slice(0, MOST_IPS);
  } finally {
    done.abort();
  }
}

/** A client has the root already, so only an issuer that is not one must be sent. */
function lacksIntermediate(served: X509Certificate, { fullchainPem }: Pair): boolean {
  if (served.issuerCertificate && served.checkIssued(served.issuerCertificate)) return false;
  const [, second] = fullchainPem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END[^\n]+/g) ?? [];
  const issuer = second === undefined ? undefined : new X509Certificate(second);
  return issuer !== undefined && issuer.subject !== issuer.issuer;
}

function incomplete(place: string): CertkeepError {
  const message = `${place} serves the certificate without its intermediate`;
  const hint = 'Have the service read fullchain.pem. Many clients refuse the certificate alone.';
  return new CertkeepError('chain-incomplete', message, { hint });
}

/** `localhost` has two addresses, and so may a name where this host has no route for IPv6. */
function isOutOfReach(ip: string, error: CertkeepError | undefined): boolean {
  const errno = errnoOf(error?.cause) ?? '';
  return NO_ROUTE.includes(errno) || (errno === 'ECONNREFUSED' && /^(::1|127\.0\.0\.1)$/.test(ip));
}

function servedAt(target: VerifyTarget, ip: string | null, error?: CertkeepError): Served {
  const address = addressOf(target);
  if (!error) return { address, ip, state: 'ok', error: null };
  const { code, message, hint = null } = error;
  const wrong = code === 'verify-mismatch' ? 'stale' : 'incomplete';
  const state = code === 'verify-unreachable' ? 'down' : wrong;
  return { address, ip, state, error: { code, message, hint } };
}

async function askTarget(target: VerifyTarget, { pair, facts }: Installed, signal: AbortSignal) {
  let ips: string[];
  try {
    ips = await ipsOf(target.host, signal);
  } catch (error) {
    signal.throwIfAborted();
    return [servedAt(target, null, unreachable({ target }, error))];
  }
  const servername = serverNameFor(target.host, facts.domains);
  const answers = await Promise.all(
    ips.map(async (ip) => {
      const probe = { target, ip, servername, timeoutMs: CONNECTION_MS };
      const answer = await ask(probe, facts, signal);
      if (answer instanceof CertkeepError) return { ip, error: answer };
      return {
        ip,
        error: lacksIntermediate(answer, pair) ? incomplete(placeOf(probe)) : undefined,
      };
    }),
  );
  const inReach = answers.filter(({ ip, error }) => !isOutOfReach(ip, error));
  return (inReach.length > 0 ? inReach : answers).map(({ ip, error }) =>
    servedAt(target, ip, error),
  );
}

/** Asks once, and changes nothing. It rejects only if it is interrupted. */
export async function askServed(cert: CertSettings, installed: Installed, signal: AbortSignal) {
  signal.throwIfAborted();
  const answers = cert.verify.map((target) => askTarget(target, installed, signal));
  return (await Promise.all(answers)).flat();
}

export const isAmiss = ({ state }: Served): boolean => state === 'stale' || state === 'down';
