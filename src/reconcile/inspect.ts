import type { CertSettings } from '../config/settings.js';
import { readLive } from '../live/live.js';
import type { State } from '../plan/plan.js';
import { digestOf, orderDigest } from '../state/digests.js';
import { readRecords } from '../state/records.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { readFileLimited } from '../system/files.js';
import { readCsrFile } from '../x509/files.js';
import type { Pair } from '../x509/types.js';

/** A certificate as it stands on this host. */
export interface Snapshot extends State {
  /** With a CSR, its names stand in `domains`. */
  cert: CertSettings;
  pair: Pair | undefined;
  /** The live files are certkeep's own links, and agree with each other. */
  managed: boolean;
  /** A service that starts now finds `pair`. */
  served: boolean;
  csrPem?: string;
  /** Why the CSR cannot be used. */
  csrError?: CertkeepError;
}

/** Changes when anything changes that could make a failed order succeed. */
export async function attemptDigestOf(cert: CertSettings, context: Context): Promise<string> {
  const { loadCredentials } = await import('../secrets/credentials.js');
  const challenges = [cert.challenge, ...Object.values(cert.perDomain)];
  const credentials = challenges.map(async (challenge) =>
    challenge?.kind === 'dnsProvider'
      ? (await loadCredentials(challenge.dns, context)).digest
      : undefined,
  );
  const files = [cert.ca.eab?.hmacKeyFile, cert.ca.serverCaFile, cert.csr?.file].map(
    async (path) =>
      path === undefined
        ? undefined
        : digestOf(String(await readFileLimited(path, 2 ** 20, 'file'))),
  );
  const inputs = (await Promise.allSettled([...credentials, ...files])).map((input) =>
    input.status === 'fulfilled' ? input.value : 'unreadable',
  );
  return digestOf(orderDigest(cert), cert.ca, challenges, Object.keys(cert.perDomain), inputs);
}

async function withCsr(snapshot: Snapshot, file: string): Promise<Snapshot> {
  try {
    const { pem: csrPem, domains, keyId } = await readCsrFile(file);
    return { ...snapshot, cert: { ...snapshot.cert, domains }, csrPem, csrKeyId: keyId };
  } catch (error) {
    return { ...snapshot, csrError: toCertkeepError(error) };
  }
}

/** Reads, and never writes or uses the network. */
export async function inspect(
  cert: CertSettings,
  host: Store,
  context: Context,
): Promise<Snapshot> {
  const records = await readRecords(host, cert.name, context.log);
  const live = readLive(cert.directory);
  const plain = {
    cert,
    ...records,
    facts: live?.facts,
    pair: live?.pair,
    managed: !!live?.managed,
    served: !!live?.served,
  };
  const snapshot: Snapshot = cert.csr ? await withCsr(plain, cert.csr.file) : plain;
  if (records.record.failure)
    snapshot.attemptDigest = await attemptDigestOf(snapshot.cert, context);
  return snapshot;
}
