// Getting a pair from the CA. Each step is saved first, so that a run that is killed is finished
// by the next, with no second order.
import type { OrderProgress } from '../acme/issuer.js';
import type { Challenge, Solver } from '../challenges/solver.js';
import type { CertSettings } from '../config/settings.js';
import { hookPause } from '../plan/backoff.js';
import { issuedOf, type Need } from '../plan/plan.js';
import { afterFailure, issuedAfter, leftoversOf, UNUSABLE } from '../plan/transitions.js';
import { claim } from '../state/claims.js';
import { attemptDigestOf, inputsDigest, orderDigest } from '../state/digests.js';
import { updateHostRecord } from '../state/records.js';
import { CertkeepError, messageOf, toCertkeepError } from '../system/errors.js';
import { finishAll } from '../system/retry.js';
import { formatTime } from '../system/time.js';
import { resolveOwnership } from '../system/users.js';
import { buildCsr } from '../x509/builder.js';
import { generateKey, keyIdOf } from '../x509/keys.js';
import { checkPair } from '../x509/pair.js';
import type { CertFacts, Pair } from '../x509/types.js';
import { namesCrl } from './install.js';
import { saveRecord, type LeasedJob } from './job.js';
import type { Loaded } from './read.js';

/** An order that the CA neither finishes nor gives up is left after this many failures. */
const RESUMPTIONS = 6;

/** About a week of the daemon's tries. */
const CLEAN_UPS = 170;

async function solverOf({ resources, lease, context }: LeasedJob, { cert }: Loaded) {
  return lease.spread(await (await resources.solvers()).solverFor(cert, context), context);
}

function canReach(solver: Solver, { domain, type }: Challenge): boolean {
  try {
    return solver.typeFor(domain) === type;
  } catch {
    return false;
  }
}

/** Resolves with the answers that are worth another try. */
async function removeAnswers(job: LeasedJob, state: Loaded, all: Challenge[]) {
  const { log, signal } = job.context;
  const warn = (challenges: Challenge[], why: string): void => {
    const names = challenges.map(({ domain }) => domain).join(', ');
    log.warn(`could not remove old challenge answers for ${names}: ${why}`);
  };
  let reachable = all;
  try {
    const solver = await solverOf(job, state);
    reachable = all.filter((challenge) => canReach(solver, challenge));
    const lost = all.filter((challenge) => !reachable.includes(challenge));
    if (lost.length > 0) warn(lost, 'the kind of challenge has changed');
    await solver.cleanUp(reachable);
    if (lost.length === 0) log.info('removed the challenge answers that an earlier run left');
    return [];
  } catch (error) {
    signal.throwIfAborted();
    warn(reachable, messageOf(error));
    return reachable;
  }
}

/** Removes the answers that earlier runs left up. Those that stay are tried again, with back-off. */
export async function removeLeftovers(job: LeasedJob, state: Loaded): Promise<Loaded> {
  const { order } = state.record;
  const earlier = state.host.leftovers;
  const known = [...(earlier?.challenges ?? []), ...(order?.challenges ?? [])];
  const distinct = new Map(known.map((challenge) => [challenge.keyAuthorization, challenge]));
  const challenges = await removeAnswers(job, state, [...distinct.values()]);
  const failures = order?.challenges.length ? 1 : (earlier?.failures ?? 0) + 1;
  const retryAt = job.context.clock.now() + hookPause(failures);
  const goesOn = challenges.length > 0 && failures < CLEAN_UPS;
  const leftovers = goesOn ? { challenges, failures, retryAt } : undefined;
  const host =
    (leftovers ?? earlier)
      ? await updateHostRecord(job.resources.host, job.cert.name, { leftovers })
      : state.host;
  if (!order?.challenges.length) return { ...state, host };
  const rest = order.keyPem ? { ...order, challenges: [] } : undefined;
  return saveRecord(job, { ...state, host }, { ...state.record, order: rest });
}

async function keyOfCsr(job: LeasedJob, state: Loaded, path: string, need: Need): Promise<string> {
  const { readSecret } = await import('../secrets/secrets.js');
  const keyPem = `${await readSecret(path, job.context)}\n`;
  const { csrKeyId, facts, record } = state;
  if (keyIdOf(keyPem) !== csrKeyId) {
    throw new CertkeepError('csr-key-mismatch', `${path} is not the key of the CSR`, {
      hint: 'Correct `csr` or `csrKey`.',
    });
  }
  if (record.compromisedKeyIds?.includes(csrKeyId)) {
    throw new CertkeepError('key-compromised', `the key in ${path} was revoked as compromised`, {
      hint: 'Make a new key and CSR.',
    });
  }
  if (need.newKey && facts?.keyId === csrKeyId) {
    job.context.log.warn('the key stays the same, because it comes from csrKey');
  }
  return keyPem;
}

/** The key to order with, and the earlier order for it, if there is one. */
async function chooseKey(
  job: LeasedJob,
  state: Loaded,
  need: Need,
): Promise<{ keyPem: string; url?: string }> {
  const { cert, facts, pair } = state;
  const { order, compromisedKeyIds = [] } = state.record;
  const earlier = order?.digest === orderDigest(cert) ? order : undefined;
  if (cert.csr) {
    const keyPem = await keyOfCsr(job, state, cert.csr.keyFile, need);
    return earlier?.keyPem === keyPem ? earlier : { keyPem };
  }
  const barred = [...compromisedKeyIds, ...(need.newKey ? [facts?.keyId] : [])];
  if (earlier && !barred.includes(keyIdOf(earlier.keyPem))) return earlier;
  const reusable =
    cert.reuseKey && facts?.keyType === cert.keyType && !barred.includes(facts.keyId);
  return { keyPem: reusable && pair ? pair.keyPem : await generateKey(cert.keyType) };
}

function checkIssued(pair: Pair, domains: string[], now: number): CertFacts {
  let why: string;
  try {
    const facts = checkPair(pair, domains);
    if (!facts.selfSigned && facts.notAfter > now) return facts;
    why = facts.selfSigned ? 'it is self-signed' : `it expired at ${formatTime(facts.notAfter)}`;
  } catch (error) {
    why = messageOf(error);
  }
  throw new CertkeepError(UNUSABLE, `the CA sent a certificate that cannot be used: ${why}`, {
    hint: "Nothing was installed. Check this host's clock, and then ask the CA.",
  });
}

/** A DNS host's own `Retry-After` must not be taken for the CA's. */
function withoutRetryAfter(solver: Solver): Solver {
  return {
    ...solver,
    present: (challenges) =>
      solver.present(challenges).catch((error: unknown) => {
        if (!(error instanceof CertkeepError) || error.retryAt === undefined) throw error;
        throw new CertkeepError(error.code, error.message, { hint: error.hint, cause: error });
      }),
  };
}

async function recordFailure(job: LeasedJob, state: Loaded, error: CertkeepError): Promise<void> {
  const { cert } = state;
  const now = job.context.clock.now();
  const attemptDigest = await attemptDigestOf(cert, job.context);
  const holdUntil = (error.retryAt ?? 0) > now ? error.retryAt : undefined;
  const attempt = { attemptDigest, inputs: inputsDigest(cert), now, random: Math.random() };
  const record = afterFailure(cert, state, { error, holdUntil, ...attempt });
  const isStuck = !holdUntil && (record.failure?.count ?? 0) % RESUMPTIONS === 0;
  let { order } = record;
  // Resuming would only fetch the same certificate again.
  if (error.code === UNUSABLE) order = leftoversOf(order);
  else if (order && isStuck) order = { ...order, url: undefined };
  await saveRecord(job, state, { ...record, order });
}

/** The settings that the certificate in use answers to, if it is a real one. */
function settingsInUse(state: Loaded): CertSettings | undefined {
  const { cert, facts } = state;
  const issued = issuedOf(state);
  if (!facts?.keyType || !issued) return undefined;
  const { domains, keyType } = facts;
  const { server, profile } = issued;
  return { ...cert, csr: undefined, domains, keyType, profile, ca: { server } };
}

/** All that can fail on this host alone, and so before the CA is asked. */
async function prepareOrder(job: LeasedJob, state: Loaded, need: Need) {
  const { cert, record } = state;
  const { resources, version, context } = job;
  const parts = [
    solverOf(job, state),
    resources.issuers().then((issuers) => issuers.issuerFor(cert.ca)),
    chooseKey(job, state, need),
    resolveOwnership(cert),
  ] as const;
  // If one part fails, the others must still end before the lock does.
  await finishAll([...parts]);
  const [solver, issuer, { keyPem, url }] = await Promise.all(parts);
  // A disk that can record neither the order nor its back-off must cost the CA nothing. This comes
  // last, because a changed record has the daemon run the job again, whatever its back-off.
  await resources.host.put('certs', cert.name, record);
  const replaced = settingsInUse(state);
  await claim(resources.host, cert, { version, replaced, now: context.clock.now() });
  const replaces = need.cause !== 'settings' && issuedOf(state)?.server === cert.ca.server;
  const { domains, profile, preferredChain, ocspMustStaple: mustStaple } = cert;
  const request = {
    domains,
    csrPem: state.csrPem ?? buildCsr({ keyPem, domains, mustStaple }),
    profile,
    preferredChain,
    replacesPem: replaces ? state.pair?.fullchainPem : undefined,
    resumeUrl: url,
    solver: withoutRetryAfter(solver),
  };
  return { issuer, request, keyPem };
}

/**
 * Gets a new pair and saves it as `staged`. An order that fails is recorded with its back-off, and
 * its error returned. What fails before the CA is asked is thrown.
 */
export async function obtain(
  job: LeasedJob,
  before: Loaded,
  need: Need,
): Promise<{ state: Loaded; facts: CertFacts } | { error: CertkeepError }> {
  const { context } = job;
  const { cert } = before;
  const { issuer, request, keyPem } = await prepareOrder(job, before, need);
  let state = before;
  const saveProgress = async (progress: OrderProgress): Promise<void> => {
    const order = { digest: orderDigest(cert), keyPem, ...progress };
    state = await saveRecord(job, state, { ...state.record, order });
  };
  let pair: Pair, facts: CertFacts;
  try {
    context.signal.throwIfAborted();
    context.log.info(`ordering, because ${need.reason}`);
    pair = { keyPem, fullchainPem: await issuer.order({ ...request, saveProgress }, context) };
    facts = checkIssued(pair, cert.domains, context.clock.now());
  } catch (cause) {
    context.signal.throwIfAborted();
    const error = toCertkeepError(cause);
    await recordFailure(job, state, error);
    return { error };
  }
  const arrival = { facts, hasCrl: namesCrl(pair.fullchainPem), now: context.clock.now() };
  const { issued, compromisedKeyIds, order } = state.record;
  const staged = { pair, issued: issuedAfter(cert, state, need, arrival) };
  const record = { issued, compromisedKeyIds, staged, order: leftoversOf(order) };
  return { state: await saveRecord(job, state, record), facts };
}
