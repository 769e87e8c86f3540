// Getting a pair from the CA. Each step is saved first, so that a run that is killed is finished
// by the next, with no second order.
import type { OrderProgress } from '../acme/issuer.js';
import type { Solver } from '../challenges/solver.js';
import type { CertSettings } from '../config/settings.js';
import { expiryOf } from '../plan/due.js';
import type { Order } from '../plan/holds.js';
import { issuedOf, situationOf, type Need, type Plan } from '../plan/plan.js';
import { departureOf, orderOf } from '../plan/target.js';
import { backOffAfter, issuedAfter, leftoversOf, UNUSABLE } from '../plan/transitions.js';
import { claim } from '../state/claims.js';
import { namesDigest, orderDigest } from '../state/digests.js';
import type { Issued } from '../state/records.js';
import { CertkeepError, messageOf, toCertkeepError } from '../system/errors.js';
import { finishAll } from '../system/retry.js';
import { formatTime } from '../system/time.js';
import { resolveOwnership } from '../system/users.js';
import { buildCsr } from '../x509/builder.js';
import { generateKey, keyIdOf } from '../x509/keys.js';
import { checkPair } from '../x509/pair.js';
import type { CertFacts, Pair } from '../x509/types.js';
import { admit } from './admission.js';
import { noteForCa, recordFailure } from './failures.js';
import { note } from './history.js';
import { namesCrl } from './install.js';
import { planOf, saveRecord, type LeasedJob } from './job.js';
import { solverOf } from './leftovers.js';
import type { Loaded } from './read.js';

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
    if (!facts.selfSigned && expiryOf(facts) > now) return facts;
    const expired = `${facts.issuerNotAfter ? 'its issuer' : 'it'} expired at ${formatTime(expiryOf(facts))}`;
    why = facts.selfSigned ? 'it is self-signed' : expired;
  } catch (error) {
    why = messageOf(error);
  }
  throw new CertkeepError(UNUSABLE, `the CA sent a certificate that cannot be used: ${why}`, {
    hint: "Nothing was installed. Check this host's clock, and then ask the CA.",
  });
}

/** The settings that the certificate in use answers to, if it is a real one. */
function settingsInUse(state: Loaded): CertSettings | undefined {
  const { cert, facts } = state;
  const issued = issuedOf(state);
  if (!facts?.keyType || !issued) return undefined;
  const domains = [...facts.domains, ...(issued.missingNames ?? [])];
  const { server, profile } = issued.insteadOf ?? issued;
  return { ...cert, csr: undefined, domains, keyType: facts.keyType, profile, ca: { server } };
}

/** All that can fail on this host alone, and so before the CA is asked. */
async function prepareOrder(job: LeasedJob, state: Loaded, need: Need, target: CertSettings) {
  const { cert, record } = state;
  const { resources, version, context } = job;
  const parts = [
    solverOf(job, state),
    resources.issuers().then((issuers) => issuers.issuerFor(target.ca)),
    chooseKey(job, { ...state, cert: target }, need),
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
  // RFC 9773 section 5: the two must have a name in common.
  const overlaps = state.facts?.domains.some((name) => target.domains.includes(name));
  const replaces = overlaps && issuedOf(state)?.server === target.ca.server;
  const { domains, profile, preferredChain, ocspMustStaple: mustStaple } = target;
  const request = {
    domains,
    csrPem: state.csrPem ?? buildCsr({ keyPem, domains, mustStaple }),
    profile,
    preferredChain,
    replacesPem: replaces ? state.pair?.fullchainPem : undefined,
    resumeUrl: url,
  };
  return { issuer, solver, request, keyPem };
}

/** Without `facts` or `error`, a hold has arrived and the CA was not asked. */
interface Tried {
  state: Loaded;
  facts?: CertFacts;
  error?: CertkeepError;
}

async function stage(job: LeasedJob, state: Loaded, pair: Pair, issued: Issued): Promise<Loaded> {
  const { compromisedKeyIds, revocations, order } = state.record;
  const kept = {
    issued: state.record.issued,
    compromisedKeyIds,
    revocations,
    order: leftoversOf(order),
  };
  const backOff = backOffAfter(state.record, issued);
  const saved = await saveRecord(job, state, { ...kept, ...backOff, staged: { pair, issued } });
  await job.resources.cas.update(issued.server, (ca) =>
    ca.down ? { holds: ca.holds, backAt: job.context.clock.now() } : ca,
  );
  return saved;
}

type Ready = Awaited<ReturnType<typeof prepareOrder>> & { need: Need; next: Plan; order: Order };

async function place(job: LeasedJob, before: Loaded, ready: Ready): Promise<Tried> {
  const { context } = job;
  const { issuer, solver, request, keyPem, need, order } = ready;
  const { target, followsUp } = ready.next;
  context.log.info(`ordering${departureOf(before.cert, target)}, because ${need.reason}`);
  const admission = await admit(job, order);
  if (!admission) return { state: before };
  let state = before;
  let bySolver = false;
  let wasFound = false;
  const saveProgress = async (progress: OrderProgress): Promise<void> => {
    wasFound = true;
    await admission.accepted();
    const open = { digest: orderDigest(target), keyPem, ...progress };
    state = await saveRecord(job, state, { ...state.record, order: open });
  };
  const present: Solver['present'] = (challenges) =>
    solver.present(challenges).catch((error: unknown) => {
      bySolver = true;
      throw error;
    });
  let pair: Pair, facts: CertFacts;
  try {
    const steps = { saveProgress, onPlaced: admission.accepted, solver: { ...solver, present } };
    pair = { keyPem, fullchainPem: await issuer.order({ ...request, ...steps }, context) };
    facts = checkIssued(pair, target.domains, context.clock.now());
  } catch (cause) {
    context.signal.throwIfAborted();
    const error = toCertkeepError(cause);
    const [{ passed }, { resumeUrl }] = [admission, request];
    const failed = { order, followsUp, error, bySolver, wasFound, passed, resumeUrl };
    await noteForCa(job, failed);
    return await recordFailure(job, state, failed);
  } finally {
    await admission.end();
  }
  const arrival = { facts, target, hasCrl: namesCrl(pair.fullchainPem), now: context.clock.now() };
  return {
    state: await stage(job, state, pair, issuedAfter(state.cert, state, need, arrival)),
    facts,
  };
}

/** One order, between `preOrder` and `postOrder`. */
async function tryOrder(job: LeasedJob, before: Loaded, need: Need, next: Plan): Promise<Tried> {
  const { context } = job;
  const prepared = await prepareOrder(job, before, need, next.target);
  context.signal.throwIfAborted();
  const share = await job.resources.orderHooks.join(job.cert, context);
  try {
    const { error } = share;
    const order = orderOf(next.target, situationOf(before.cert, before, context.clock.now()));
    if (!error) return await place(job, before, { ...prepared, need, next, order });
    // It backs off as an order does, since each try may stop a server.
    const failed = {
      order,
      followsUp: next.followsUp,
      error,
      bySolver: true,
      wasFound: false,
      passed: [],
    };
    return await recordFailure(job, before, failed);
  } finally {
    const error = await share.leave();
    if (error) note(job, 'error', error.message, error.code);
    // A daemon reports no result of a job that it has stopped.
    const isUnheard = context.signal.aborted && job.options.mode === 'daemon';
    if (error && isUnheard)
      context.log.error(error.message, { code: error.code, hint: error.hint });
  }
}

/**
 * Gets a new pair and saves it as `staged`, from a fallback or with fewer names if the plan comes
 * to that. An order that fails is recorded with its back-off, and the last error returned; there
 * is none if a hold came first. What fails before the CA is asked is thrown.
 */
export async function obtain(
  job: LeasedJob,
  before: Loaded,
  need: Need,
): Promise<
  { state: Loaded; facts: CertFacts; departure: string } | { error: CertkeepError | undefined }
> {
  const tried = new Set<string>();
  let state = before;
  let error: CertkeepError | undefined;
  let told: CertkeepError | undefined;
  for (;;) {
    // Whatever was asked for, the back-off after a failure in this very job binds.
    const next = planOf(error ? { ...job, options: { mode: 'daemon' } } : job, state);
    const digest = namesDigest(next.target);
    if (!next.order || tried.has(digest)) return { error };
    tried.add(digest);
    if (error && error !== told) {
      job.context.log.warn(error.message, { code: error.code });
      note(job, 'error', error.message, error.code);
      told = error;
    }
    // Orders for the same names take turns at the CA, and wait here so as to hold no admission.
    const found = await job.resources.limits.sameNames(digest, () =>
      tryOrder(job, state, need, next),
    );
    const departure = departureOf(state.cert, next.target);
    if (found.facts) return { state: found.state, facts: found.facts, departure };
    error = found.error ?? error;
    state = { ...found.state, cas: await job.resources.cas.known() };
  }
}
