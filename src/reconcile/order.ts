import type { OrderProgress } from '../acme/issuer.js';
import type { Challenge, Solver } from '../challenges/solver.js';
import { issuedOf, type Need } from '../plan/plan.js';
import { afterFailure, issuedAfter, leftoversOf, UNUSABLE } from '../plan/transitions.js';
import { orderDigest } from '../state/digests.js';
import { CertkeepError, messageOf, toCertkeepError } from '../system/errors.js';
import { finishAll } from '../system/retry.js';
import { formatTime } from '../system/time.js';
import { buildCsr } from '../x509/builder.js';
import { generateKey, keyIdOf } from '../x509/keys.js';
import { checkPair } from '../x509/pair.js';
import type { CertFacts, Pair } from '../x509/types.js';
import { attemptDigestOf } from './inspect.js';
import { namesCrl } from './install.js';
import type { Job } from './job.js';

/** An order that the CA neither finishes nor gives up is left after this many failures. */
const RESUMPTIONS = 6;

/** An order that reached the CA and failed. It is in the certificate's record, with its back-off. */
export class OrderFailed extends Error {
  constructor(readonly failure: CertkeepError) {
    super(failure.message);
  }
}

async function solverOf(job: Job): Promise<Solver> {
  const solver = await (await job.services.solvers()).solverFor(job.cert, job.context);
  return (await job.services.sharing()).wrapSolver(job.cert, solver, job.context);
}

async function removeAnswers(job: Job, challenges: Challenge[]): Promise<void> {
  const solver = await solverOf(job);
  const reachable = challenges.filter(({ domain, type }) => solver.typeFor(domain) === type);
  await solver.cleanUp(reachable);
  if (reachable.length < challenges.length) throw new Error('the kind of challenge has changed');
}

/** Removes the answers that a run left up when it was killed. */
export async function cleanUpLeftovers(job: Job): Promise<void> {
  const { order } = job.state.record;
  if (!order?.challenges.length) return;
  try {
    await removeAnswers(job, order.challenges);
    job.context.log.info('removed the challenge answers that an earlier run left');
  } catch (error) {
    job.context.signal.throwIfAborted();
    const names = order.challenges.map(({ domain }) => domain).join(', ');
    job.context.log.warn(
      `could not remove old challenge answers for ${names}: ${messageOf(error)}`,
    );
  }
  await job.saveRecord({ ...job.state.record, order: { ...order, challenges: [] } });
}

async function keyOfCsr(job: Job, path: string, need: Need): Promise<string> {
  const { readSecret } = await import('../secrets/secrets.js');
  const keyPem = `${await readSecret(path, job.context)}\n`;
  const { csrKeyId, facts, record } = job.state;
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
async function chooseKey(job: Job, need: Need): Promise<{ keyPem: string; url?: string }> {
  const { cert, state } = job;
  const { order, compromisedKeyIds = [] } = state.record;
  const earlier = order?.digest === orderDigest(cert) ? order : undefined;
  if (cert.csr) {
    const keyPem = await keyOfCsr(job, cert.csr.keyFile, need);
    return earlier?.keyPem === keyPem ? earlier : { keyPem };
  }
  const barred = [...compromisedKeyIds, ...(need.newKey ? [state.facts?.keyId] : [])];
  if (earlier && !barred.includes(keyIdOf(earlier.keyPem))) return earlier;
  const reusable =
    cert.reuseKey && state.facts?.keyType === cert.keyType && !barred.includes(state.facts.keyId);
  return { keyPem: reusable && state.pair ? state.pair.keyPem : await generateKey(cert.keyType) };
}

function checkIssued(job: Job, pair: Pair): CertFacts {
  let fault: string;
  try {
    const facts = checkPair(pair, job.cert.domains);
    if (!facts.selfSigned && facts.notAfter > job.context.clock.now()) return facts;
    fault = facts.selfSigned ? 'it is self-signed' : `it expired at ${formatTime(facts.notAfter)}`;
  } catch (error) {
    fault = messageOf(error);
  }
  throw new CertkeepError(UNUSABLE, `the CA sent a certificate that cannot be used: ${fault}`, {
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

async function recordFailure(job: Job, cause: unknown): Promise<never> {
  job.context.signal.throwIfAborted();
  const error = toCertkeepError(cause);
  const now = job.context.clock.now();
  const attemptDigest = await attemptDigestOf(job.cert, job.context);
  const holdUntil = (error.retryAt ?? 0) > now ? error.retryAt : undefined;
  const failure = { error, holdUntil, attemptDigest, now, random: Math.random() };
  const record = afterFailure(job.cert, job.state, failure);
  // Resuming would only fetch the same certificate again.
  if (error.code === UNUSABLE) record.order = leftoversOf(record.order);
  else if (record.order && !holdUntil && (record.failure?.count ?? 0) % RESUMPTIONS === 0) {
    record.order = { ...record.order, url: undefined };
  }
  job.state.attemptDigest = attemptDigest;
  await job.saveRecord(record);
  throw new OrderFailed(error);
}

/** All that can fail on this host alone, and so before the CA is asked. */
async function prepareOrder(job: Job, need: Need) {
  const { cert, state } = job;
  const parts = [
    solverOf(job),
    job.services.issuers().then((issuers) => issuers.issuerFor(cert.ca)),
    chooseKey(job, need),
    // A disk that can record neither the order nor its back-off must cost the CA nothing.
    job.keepRecord(state.record),
  ] as const;
  // If one part fails, that write must still end before the lock does.
  await finishAll([...parts]);
  const [solver, issuer, { keyPem, url }] = await Promise.all(parts);
  const replaces = need.cause !== 'settings' && issuedOf(state)?.server === cert.ca.server;
  const request = {
    domains: cert.domains,
    csrPem:
      state.csrPem ?? buildCsr({ keyPem, domains: cert.domains, mustStaple: cert.ocspMustStaple }),
    profile: cert.profile,
    preferredChain: cert.preferredChain,
    replacesPem: replaces ? state.pair?.fullchainPem : undefined,
    resumeUrl: url,
    solver: withoutRetryAfter(solver),
    saveProgress: (progress: OrderProgress) =>
      job.saveRecord({
        ...state.record,
        order: { digest: orderDigest(cert), keyPem, ...progress },
      }),
  };
  return { issuer, request, keyPem };
}

/** Gets a new pair from the CA and saves it as `staged`. */
export async function order(job: Job, need: Need): Promise<void> {
  const { cert, state, context } = job;
  const { issuer, request, keyPem } = await prepareOrder(job, need);
  const { pair, facts } = await job.services
    .orders(() => {
      context.signal.throwIfAborted();
      context.log.info(`ordering, because ${need.reason}`);
      return issuer.order(request, context);
    })
    .then((fullchainPem) => ({ keyPem, fullchainPem }))
    .then((pair) => ({ pair, facts: checkIssued(job, pair) }))
    .catch((error: unknown) => recordFailure(job, error));

  const arrival = { facts, hasCrl: namesCrl(pair.fullchainPem), now: context.clock.now() };
  const { issued, compromisedKeyIds, order: finished } = state.record;
  await job.saveRecord({
    issued,
    compromisedKeyIds,
    staged: { pair, issued: issuedAfter(cert, state, need, arrival) },
    order: leftoversOf(finished),
  });
}
