import { createSecureContext, type SecureContext, createServer } from 'node:tls';
import { reverseName } from '../dns/names.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { poll } from '../system/retry.js';
import { DAY, MINUTE } from '../system/time.js';
import { buildCertificate } from '../x509/builder.js';
import { generateKey } from '../x509/keys.js';
import { digestOf, type Method } from './method.js';
import { serveTcp, type Serve, type SharedListener } from './shared-listener.js';
import type { Challenge } from './solver.js';

/** RFC 8737 section 3: self-signed, for this name alone, with the digest in a critical extension. */
async function alpnContextFor(challenge: Challenge, now: number): Promise<SecureContext> {
  const keyPem = await generateKey('ec256');
  const cert = buildCertificate({
    commonName: 'certkeep challenge',
    use: { domain: challenge.domain, acmeDigest: digestOf(challenge) },
    notBefore: now - DAY,
    notAfter: now + DAY,
    signer: { keyPem },
  });
  return createSecureContext({ key: keyPem, cert, minVersion: 'TLSv1.2' });
}

export interface AlpnAnswer {
  token: string;
  secureContext: SecureContext;
}

const TURN_WAIT_MS = 2 * MINUTE;

const serve: Serve<AlpnAnswer> = (address, answers) => {
  const server = createServer({
    ALPNProtocols: ['acme-tls/1'],
    SNICallback(name, done) {
      const answer = answers.get(name.toLowerCase());
      done(answer ? null : new Error('no challenge for this name'), answer?.secureContext);
    },
  });
  // The handshake is the whole answer.
  server.on('secureConnection', (socket) => socket.on('error', () => undefined).end());
  return serveTcp(server, address);
};

/** RFC 8738 section 6: SNI cannot hold an address, so the CA sends its reverse name. */
function serverNameOf({ domain }: Challenge): string {
  return reverseName(domain) ?? domain;
}

/** TLS-ALPN-01 (RFC 8737) from a port of our own. */
export function tlsMethod(listener: SharedListener<AlpnAnswer>, context: Context): Method {
  const { clock, signal } = context;
  const isTaken = (challenge: Challenge): boolean =>
    (listener.answers.get(serverNameOf(challenge)) ?? challenge).token !== challenge.token;
  return {
    async present(challenges) {
      const entries = await Promise.all(
        challenges.map(async (challenge): Promise<[string, AlpnAnswer]> => {
          const secureContext = await alpnContextFor(challenge, clock.now());
          return [serverNameOf(challenge), { token: challenge.token, secureContext }];
        }),
      );
      // A handshake does not say which order it is for, so orders that share a name take turns.
      const takeTurn = (): Promise<true> | undefined =>
        challenges.some(isTaken)
          ? undefined
          : listener.add(entries, serve, signal).then(() => true);
      const onTimeout = (): Error =>
        new CertkeepError(
          'challenge-busy',
          `another order is still proving ${challenges.find(isTaken)?.domain ?? 'a name'} by listenTLS`,
          { hint: 'Try again once that order has ended.' },
        );
      await poll(takeTurn, { signal, timeoutMs: TURN_WAIT_MS, maxMs: 250, onTimeout });
    },
    cleanUp: (challenges) =>
      listener.remove(challenges.filter((each) => !isTaken(each)).map(serverNameOf)),
  };
}
