// What a certificate's files and records say. Nothing here uses the network or takes a lock.
import type { ClusterStatus } from '../cluster/cluster.js';
import type { CertSettings } from '../config/settings.js';
import { copiesInOrder } from '../live/copies.js';
import { CURRENT, LIVE_FILES } from '../live/layout.js';
import { liveIsInOrder, readLive, type Live } from '../live/live.js';
import { isCompromised, wantsAnother, type State } from '../plan/plan.js';
import { conflictOf } from '../state/claims.js';
import { attemptDigestOf, digestOf, inputFilesOf, inputsDigest } from '../state/digests.js';
import { recall, remember, stampOf } from '../state/facts.js';
import type { FileStore } from '../state/files.js';
import { readObserved, type Observed } from '../state/observed.js';
import { POST_ORDERS, postOrderOwedBy, scriptsDigest } from '../state/post-orders.js';
import type { OwedPostOrder } from '../state/post-orders.js';
import { readRecords, storeError, type StoredError } from '../state/records.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { resolveOwnership } from '../system/users.js';
import type { CertFacts, Pair } from '../x509/types.js';
import type { Job } from './job.js';

/** A certificate as it stands on this host. */
export interface Snapshot extends State, Observed {
  /** With a CSR, its names stand in `domains`. */
  cert: CertSettings;
  /** The live files are certkeep's own links, and agree with each other. */
  managed: boolean;
  /** A service that starts now finds the pair. */
  served: boolean;
  csrPem?: string;
  /** Why the CSR cannot be used. */
  csrError?: CertkeepError;
  /** Why another config on this host has its way. */
  conflict?: StoredError | undefined;
  /** Its `postOrder` is still to run: an order is open, was killed, or the script has failed. */
  postOrder?: OwedPostOrder | undefined;
  cluster: ClusterStatus;
}

/** What a job works on, under the lock. */
export interface Loaded extends Snapshot {
  pair: Pair | undefined;
}

/** What a job decides by, without the lock. */
export interface Seen extends Snapshot {
  /** The live directory and the copies are as the settings want them. */
  inOrder: boolean;
  /** Why the rest could not be read. */
  unreadable?: CertkeepError;
}

type Files = Pick<Live, 'managed' | 'served'> & { facts: CertFacts | undefined };

const NO_FILES = { facts: undefined, managed: false, served: false };

function livePathsOf({ directory }: CertSettings): string[] {
  return [directory, ...[CURRENT, ...LIVE_FILES].map((name) => `${directory}/${name}`)];
}

function copyPathsOf({ copies }: CertSettings): string[] {
  return copies.flatMap(({ path, passwordFile }) => (passwordFile ? [path, passwordFile] : [path]));
}

/** Changes whenever a file that the certificate's job looks at does. */
export function diskStamp(cert: CertSettings, host: FileStore): string {
  const records = ['certs', 'host'].map((collection) => host.pathOf(collection, cert.name));
  if (cert.postOrder !== undefined) records.push(host.pathOf(POST_ORDERS, scriptsDigest(cert)));
  const paths = [...livePathsOf(cert), ...records, ...copyPathsOf(cert), ...inputFilesOf(cert)];
  return digestOf(stampOf(paths));
}

async function readCsr(cert: CertSettings): Promise<Partial<Snapshot>> {
  if (!cert.csr) return {};
  try {
    const { readCsrFile } = await import('../x509/files.js');
    const { pem: csrPem, domains, keyId: csrKeyId } = await readCsrFile(cert.csr.file);
    return { cert: { ...cert, domains }, csrPem, csrKeyId };
  } catch (error) {
    return { csrError: toCertkeepError(error) };
  }
}

async function snapshotOf(job: Job, { facts, managed, served }: Files): Promise<Snapshot> {
  const { cert, resources, context } = job;
  const records = await readRecords(resources.host, cert.name, context.log);
  const cluster = await resources.clusterStatus(cert);
  const cas = await resources.cas.known();
  const state = {
    cert,
    // A compromised pair that has left service is not linked again.
    facts: served || !isCompromised({ facts, ...records }) ? facts : undefined,
    managed,
    served,
    cluster,
    cas,
    postOrder: postOrderOwedBy(cert, resources.host),
    ...records,
    ...(await readCsr(cert)),
  };
  const conflict = wantsAnother(state.cert, state)
    ? await conflictOf(resources.host, cert, job.version)
    : undefined;
  const observed = await readObserved(resources.host, cert);
  return {
    ...state,
    ...observed,
    conflict,
    superseded: cluster.superseded || conflict !== undefined,
  };
}

/** After a failed order, whether its back-off still binds depends on the credentials. */
async function withAttempt<T extends Snapshot>(job: Job, state: T): Promise<T> {
  if (!state.record.failure) return state;
  return { ...state, attemptDigest: await attemptDigestOf(state.cert, job.context) };
}

/** Everything, from the files themselves. */
export async function read(job: Job): Promise<Loaded> {
  const live = readLive(job.cert.directory);
  const state = await snapshotOf(job, live ?? NO_FILES);
  return withAttempt(job, { ...state, pair: state.facts && live?.pair });
}

/** Stands in for a certificate whose files cannot even be read. */
function unreadable({ cert, context }: Job, cause: unknown): Seen {
  const error = toCertkeepError(cause);
  const host = { problem: storeError(error, context.clock.now()) };
  return { cert, ...NO_FILES, record: {}, host, cluster: {}, inOrder: false, unreadable: error };
}

/** Changes with all that decides whether unchanged live files and their copies are in order. */
async function wantedOf(cert: CertSettings): Promise<string> {
  const { uid, gid } = await resolveOwnership(cert);
  const live = `${uid}:${gid} ${cert.postRun !== undefined}`;
  if (cert.copies.length === 0) return live;
  const owners = cert.copies.map(({ owner, group }) => resolveOwnership({ owner, group }));
  return `${live} ${digestOf(cert.copies, await Promise.all(owners))} ${stampOf(copyPathsOf(cert))}`;
}

/** Whether the live directory and the copies are as the settings want them. */
export async function filesInOrder({ cert, context }: Job, live: Live | undefined) {
  if (!live?.managed || !liveIsInOrder(cert, await resolveOwnership(cert))) return false;
  return copiesInOrder(cert, live.pair, context);
}

async function lookAtFiles(job: Job): Promise<Files & { inOrder: boolean }> {
  const { cert, resources } = job;
  const stamp = stampOf(livePathsOf(cert));
  const wanted = await wantedOf(cert).catch(() => undefined);
  const known = await recall(resources.host, cert.name, stamp);
  if (known && (wanted === undefined || wanted === known.inOrderFor)) {
    return { facts: known.facts, managed: true, served: true, inOrder: wanted !== undefined };
  }
  const live = readLive(cert.directory);
  const inOrder = wanted !== undefined && (await filesInOrder(job, live));
  if (live?.managed && (inOrder || !known)) {
    const inOrderFor = inOrder ? wanted : undefined;
    await remember(resources.host, cert.name, { stamp, facts: live.facts, inOrderFor });
  }
  return { ...(live ?? NO_FILES), inOrder };
}

/** Verifies only the files that have changed, and remembers what it learns. Never rejects. */
export async function look(job: Job): Promise<Seen> {
  try {
    const files = await lookAtFiles(job);
    return await withAttempt(job, { ...(await snapshotOf(job, files)), inOrder: files.inOrder });
  } catch (error) {
    return unreadable(job, error);
  }
}

/** The attempt digest, as far as it can be told without opening a secret. */
function presumedAttempt({ cert, record }: Snapshot): string | undefined {
  const { failure, attempts = [] } = record;
  if (!attempts.some(({ digest }) => digest === failure?.digest)) return failure?.digest;
  const inputs = inputsDigest(cert);
  return attempts.find((attempt) => attempt.inputs === inputs)?.digest;
}

/** For `status`: writes nothing, opens no secret, and never rejects. */
export async function glance(job: Job): Promise<Snapshot> {
  const { cert, resources } = job;
  try {
    const known = await recall(resources.host, cert.name, stampOf(livePathsOf(cert)));
    const files = known ? { ...known, managed: true, served: true } : readLive(cert.directory);
    const state = await snapshotOf(job, files ?? NO_FILES);
    return { ...state, attemptDigest: presumedAttempt(state) };
  } catch (error) {
    return unreadable(job, error);
  }
}
