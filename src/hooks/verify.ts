import type { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect, isIP } from 'node:net';
import type { CertSettings, VerifyTarget } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { scaled } from '../system/descriptors.js';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import { createPatientLimiter } from '../system/limits.js';
import { poll } from '../system/retry.js';
import { formatTime, SECOND } from '../system/time.js';
import type { CertFacts } from '../x509/types.js';
import { negotiateTls } from './starttls.js';

/** How long an address may go on serving the old certificate, once it answers. */
const PATIENCE_MS = 8 * SECOND;
/** Mail servers pause before their greeting on purpose: Postfix's postscreen for six seconds. */
export const CONNECTION_MS = 10 * SECOND;

const EC_SIGNATURES = 'ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512';
const RSA_SIGNATURES = 'RSA-PSS+SHA256:RSA-PSS+SHA384:RSA+SHA256:RSA+SHA384';

const withinLimit = createPatientLimiter(32, scaled(64));

interface Probe {
  target: VerifyTarget;
  /** One of the host's addresses. Without it, the first that answers. */
  ip?: string;
  servername: string | undefined;
  timeoutMs: number;
  sigalgs?: string;
}

async function awaitServed(
  probe: Probe,
  facts: CertFacts,
  { patienceMs, downMs, signal }: { patienceMs: number; downMs: number; signal: AbortSignal },
): Promise<CertkeepError | undefined> {
  const start = performance.now();
  let firstAnswerAt: number | undefined;
  const check = async (): Promise<{ error: CertkeepError | undefined } | undefined> => {
    const answer = await ask(probe, facts, signal);
    const error = answer instanceof CertkeepError ? answer : undefined;
    const now = performance.now();
    const isDown = error?.code === 'verify-unreachable';
    firstAnswerAt = isDown ? undefined : (firstAnswerAt ?? now);
    const deadline = firstAnswerAt === undefined ? start + downMs : firstAnswerAt + patienceMs;
    return !error || now >= deadline ? { error } : undefined;
  };
  const onTimeout = (): Error => unreachable(probe, 'it did not answer in time');
  return (await poll(check, { signal, timeoutMs: Infinity, maxMs: SECOND, onTimeout })).error;
}

/**
 * Confirms that every `verify` address serves this very certificate. One that is down gets
 * `verifyTimeout` to come up. The wrong certificate is reported before a service that is down.
 */
export async function verifyServed(
  cert: CertSettings,
  facts: CertFacts,
  context: Context,
  {
    patienceMs = PATIENCE_MS,
    downMs = cert.verifyTimeoutSeconds * SECOND,
    connectionMs = CONNECTION_MS,
  } = {},
): Promise<void> {
  const { signal, log } = context;
  const errors = await Promise.all(
    cert.verify.map(async (target) => {
      const servername = serverNameFor(target.host, facts.domains);
      const probe = { target, servername, timeoutMs: connectionMs };
      const error = await awaitServed(probe, facts, { patienceMs, downMs, signal });
      if (!error) log.debug(`${addressOf(target)} serves the certificate`);
      return error;
    }),
  );
  const error = errors.find((found) => found?.code === 'verify-mismatch') ?? errors.find(Boolean);
  if (error) throw error;
}

/** The address is often `localhost`, which would select the server's default host. */
export function serverNameFor(host: string, domains: string[]): string | undefined {
  // RFC 6066, 3: an IP address is never sent as the name.
  const names = domains.filter((name) => isIP(name) === 0);
  const lower = host.toLowerCase();
  const covered = names.includes(lower) || names.includes(lower.replace(/^[^.]+/, '*'));
  if (covered) return lower;
  return names.find((name) => !name.startsWith('*.')) ?? names[0]?.replace('*', 'certkeep-verify');
}

/** The certificate as it is served, with its chain, or why it is not. */
export function ask(probe: Probe, facts: CertFacts, signal: AbortSignal) {
  return withinLimit(() => answerOf(probe, facts, signal));
}

async function answerOf(
  probe: Probe,
  facts: CertFacts,
  signal: AbortSignal,
): Promise<X509Certificate | CertkeepError> {
  const isOurs = (leaf: X509Certificate): boolean =>
    leaf.fingerprint256.replaceAll(':', '').toLowerCase() === facts.fingerprint;
  let served: X509Certificate;
  try {
    served = await fetchLeaf(probe, signal);
  } catch (error) {
    signal.throwIfAborted();
    return unreachable(probe, error);
  }
  if (isOurs(served)) return served;
  const wantsRsa = facts.keyType?.startsWith('rsa') ?? false;
  if (wantsRsa !== (served.publicKey.asymmetricKeyType === 'rsa')) {
    // The server may hold an RSA and an EC certificate for one name, and choose by the client.
    const sigalgs = wantsRsa ? RSA_SIGNATURES : EC_SIGNATURES;
    const other = await fetchLeaf({ ...probe, sigalgs }, signal).catch(() => undefined);
    if (other && isOurs(other)) return other;
  }
  return mismatch(probe, served, facts);
}

async function fetchLeaf(probe: Probe, outer: AbortSignal): Promise<X509Certificate> {
  const { upgradeToTls } = await import('../system/upgrade.js');
  const { target, servername, sigalgs } = probe;
  outer.throwIfAborted();
  // By hand, since AbortSignal.any keeps a trace of every look for as long as the daemon runs.
  const ending = new AbortController();
  const { signal } = ending;
  const end = (): void => {
    ending.abort();
  };
  const deadline = setTimeout(end, probe.timeoutMs);
  outer.addEventListener('abort', end);
  // Errors reach whichever step is waiting; these listeners are for those that come after it.
  const ignore = (): void => undefined;
  const socket = connect({ host: probe.ip ?? target.host, port: target.port, signal }).on(
    'error',
    ignore,
  );
  try {
    await once(socket, 'connect', { signal });
    await negotiateTls(socket, target.protocol);
    // The fingerprint is the test, so the issuer need not be trusted. Nothing is sent over it.
    const secure = upgradeToTls(socket, { servername, sigalgs, rejectUnauthorized: false });
    await once(secure.on('error', ignore), 'secureConnect', { signal });
    const leaf = secure.getPeerX509Certificate();
    secure.destroy();
    if (!leaf) throw new Error('it showed no certificate');
    return leaf;
  } catch (error) {
    throw signal.aborted ? new Error('it did not answer in time') : error;
  } finally {
    clearTimeout(deadline);
    outer.removeEventListener('abort', end);
    socket.destroy();
  }
}

function reasonOf(error: unknown): string {
  if (error instanceof AggregateError) return reasonOf(error.errors[0]);
  const isOpenSsl = error instanceof Error && 'reason' in error && typeof error.reason === 'string';
  return printable(isOpenSsl ? `TLS failed (${String(error.reason)})` : messageOf(error), 200);
}

export function addressOf({ protocol, host, port }: VerifyTarget): string {
  const scheme = protocol === 'tls' ? '' : `${protocol}://`;
  return printable(`${scheme}${isIP(host) === 6 ? `[${host}]` : host}:${String(port)}`);
}

export function placeOf({ target, ip = target.host }: Pick<Probe, 'target' | 'ip'>): string {
  return ip === target.host ? addressOf(target) : `${addressOf(target)} at ${ip}`;
}

export function unreachable(probe: Pick<Probe, 'target' | 'ip'>, cause: unknown): CertkeepError {
  const message = `cannot verify ${placeOf(probe)}: ${reasonOf(cause)}`;
  return new CertkeepError('verify-unreachable', message, {
    hint: 'Check that the service runs there with TLS on. STARTTLS needs smtp://, imap:// or postgres://.',
    cause,
  });
}

function mismatch(probe: Probe, served: X509Certificate, facts: CertFacts): CertkeepError {
  const asked = probe.servername === undefined ? '' : ` for ${probe.servername}`;
  const found = `serial ${served.serialNumber.toLowerCase()} from ${served.issuer}`;
  const end = Date.parse(served.validTo);
  const until = Number.isNaN(end) ? '' : `, valid until ${formatTime(end)}`;
  return new CertkeepError(
    'verify-mismatch',
    `${placeOf(probe)} serves another certificate${asked}: ` +
      `${printable(found, 200)}${until}, in place of serial ${facts.serial}`,
    { hint: "Check that the service reads this certificate's files, and that it is reloaded." },
  );
}
