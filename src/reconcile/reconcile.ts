// One certificate's pipeline: read ─► plan ─► obtain ─► install ─► owe ─► hooks ─► verify.
import { finish, owe, prepare, type Prepared } from '../hooks/pending.js';
import type { Reloads } from '../hooks/services.js';
import { isNewToServices } from '../hooks/witness.js';
import { expiryOf, validMinDaysWarning } from '../plan/due.js';
import { asksForNewKey, type Need } from '../plan/plan.js';
import { caOf } from '../plan/target.js';
import { wantingNewKey } from '../plan/transitions.js';
import { warningsOf } from '../plan/warnings.js';
import { storeError, updateHostRecord } from '../state/records.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import type { Limiter } from '../system/retry.js';
import { formatTime } from '../system/time.js';
import { resolveOwnership } from '../system/users.js';
import { publishLocalRoot } from './contacts.js';
import { note } from './history.js';
import { adopt, checkFileSystem, installStaged, recover, repair, scopeOf } from './install.js';
import { leased, locked, planOf, saveRecord, type Job, type LeasedJob } from './job.js';
import { look, type Loaded, type Seen, type Snapshot } from './read.js';
import { askCa } from './watch.js';

/** What a stage of the pipeline found, or the whole of it. */
export interface Outcome {
  state: Seen;
  /** Why a new certificate was ordered, if one was. */
  issued?: Need | undefined;
  /** Services were given a certificate, or what else they were owed. */
  delivered?: boolean | undefined;
  /** Of an order or a hook. It is in the records, with its back-off. */
  error?: CertkeepError | undefined;
  /** Of this host, such as a missing group. It has cost the CA nothing. */
  hostError?: CertkeepError | undefined;
}

type Found = Omit<Outcome, 'state'> & Prepared;

/**
 * Brings one certificate in line with its settings, from `seen`. Each stage has a limit of its own,
 * and is skipped if there is nothing for it to do. It does not reject: errors are in the outcome.
 */
export async function reconcile(
  job: Job,
  seen: Seen,
  { reloads, onChange }: { reloads: Reloads; onChange: (state: Seen) => void },
): Promise<Outcome> {
  const { limits } = job.resources;

  // 1. Catch up with other hosts, earlier runs and the CA. An order does that by itself.
  const checked = (await needsCatchingUp(job, seen))
    ? await stage(job, limits.checks(job.cert), (state) => leased(job, state, check))
    : { state: seen };

  // 2. Obtain a certificate, record what it owes to services, and install it.
  const ordered =
    !checked.hostError && needsOrder(job, checked.state)
      ? await stage(job, limits.orders(job.cert), (state) => leased(job, state, renew))
      : { state: checked.state };
  if (ordered.state !== seen) onChange(ordered.state);

  // 3. Put the files and copies right, and run postRun. What is owed goes on if the order failed.
  const prepared = needsDelivery(job, ordered.state)
    ? await stage(job, limits.hooks, (state) => deliver(job, state))
    : { state: ordered.state };

  // 4. Reload each service once for the whole batch, verify, and clear what was pending.
  const reloaded = await reload(job, prepared, reloads);

  // 5. Ask again for a compromised certificate's revocation. Its replacement must not wait for that.
  const revoked = planOf(job, reloaded.state).revoke
    ? await stage(job, limits.checks(job.cert), (state) => leased(job, state, revokePending))
    : { state: reloaded.state };

  const stages: Outcome[] = [checked, ordered, prepared, reloaded, revoked];
  const hostError = stages.find((outcome) => outcome.hostError)?.hostError;
  const { facts } = revoked.state;
  const arrived = facts?.selfSigned === false && facts.fingerprint !== seen.facts?.fingerprint;
  return {
    state: await noteHostError(job, revoked.state, hostError),
    issued: ordered.issued,
    delivered: prepared.delivered ?? arrived,
    error: stages.find((outcome) => outcome.error)?.error,
    hostError,
  };
}

/** Runs `work` under the certificate's lock, and looks at what it has left, even if it failed. */
async function stage(
  job: Job,
  limit: Limiter,
  work: (state: Loaded) => Promise<Found>,
): Promise<Outcome & Prepared> {
  const found = await locked(job, limit, work).catch(asHostError);
  return { ...found, state: await look(job) };
}

function asHostError(error: unknown): Found {
  return { hostError: toCertkeepError(error) };
}

function needsOrder(job: Job, state: Seen): boolean {
  // A `regenerate` that must wait is still recorded.
  return job.options.regenerate === true || planOf(job, state).order;
}

async function needsCatchingUp(job: Job, state: Seen): Promise<boolean> {
  const { order, adopt, checkWindow, checkCrl, cleanUp } = planOf(job, state);
  if (order || job.options.regenerate) return false;
  if (adopt || checkWindow || checkCrl || cleanUp) return true;
  if (state.record.staged ?? state.host.problem ?? state.csrError) return true;
  const { facts } = state;
  const fingerprint = facts?.selfSigned === false ? facts.fingerprint : undefined;
  // A store that cannot be opened fails the stage, with its own error.
  const cluster = await job.resources.cluster().catch(() => undefined);
  return cluster?.isBehind(state.cert, fingerprint) ?? true;
}

function needsDelivery(job: Job, state: Seen): boolean {
  return isUnheardOf(state) || !state.inOrder || planOf(job, state).deploy;
}

/** A real pair that has come without its hooks, as when a backup is put back. */
function isUnheardOf({ cert, facts, host }: Snapshot): boolean {
  return facts?.selfSigned === false && isNewToServices(cert, host, facts.fingerprint);
}

async function catchUp(job: LeasedJob, found: Loaded): Promise<Loaded> {
  if (found.csrError) throw found.csrError;
  const installed = await installStaged(job, found);
  const adopted = await adopt(job, await recover(job, installed));
  const state = await askCa(job, adopted);
  if (!planOf(job, state).cleanUp) return state;
  return (await import('./leftovers.js')).removeLeftovers(job, state);
}

async function check(job: LeasedJob, found: Loaded): Promise<Found> {
  await catchUp(job, found);
  return {};
}

async function renew(job: LeasedJob, found: Loaded): Promise<Found> {
  const { log } = job.context;
  const asked =
    asksForNewKey(found, job.options) &&
    (await saveRecord(job, found, wantingNewKey(found.record)));
  const state = await catchUp(job, asked || found);
  const { need, order } = planOf(job, state);
  if (!need || !order) return {};

  await checkFileSystem(job, state);
  const obtained = await (await import('./obtain.js')).obtain(job, state, need);
  if ('error' in obtained) return obtained;
  note(
    job,
    'order',
    `${obtained.facts.issuer} issued ${obtained.facts.serial}${obtained.departure}, because ${need.reason}`,
  );
  const installed = await installStaged(job, obtained.state);

  const verb = state.facts?.selfSigned === false ? 'renewed' : 'issued';
  // `issue` prints this as its result.
  const level = job.options.mode === 'daemon' ? 'info' : 'debug';
  log[level](`${verb}${obtained.departure}, valid until ${formatTime(expiryOf(obtained.facts))}`);
  const warning = validMinDaysWarning(state.cert, obtained.facts);
  if (warning) log.warn(warning);
  const known = { facts: obtained.facts, issued: installed.record.issued };
  for (const text of warningsOf(state.cert, known, job.context.clock.now())) log.warn(text);
  return { issued: need, ...(await askCa(job, installed).then(() => ({}), asHostError)) };
}

async function revokePending(job: LeasedJob, found: Loaded): Promise<Found> {
  const { error } = await (await import('./revoke.js')).retryRevocations(job, found);
  return { error };
}

async function deliver(job: Job, found: Loaded): Promise<Found> {
  const { staged } = found.record;
  // The hooks on record are for a pair whose installation failed, at some point or other.
  if (staged && staged.issued.fingerprint !== found.facts?.fingerprint) return {};
  const state = await repair(job, found, await resolveOwnership(job.cert));
  const { pair, facts, host } = state;
  if (!pair || !facts || facts.selfSigned) return {};
  const isNew = isUnheardOf(state);
  if (isNew) await owe(scopeOf(job, state), facts.fingerprint);
  else if (host.pending && !planOf(job, state).deploy) return {};
  if (isNew || host.pending) await publishLocalRoot(job, caOf(state.cert, state.record.issued));
  const { next, error } = await prepare(scopeOf(job, state), { pair, facts });
  return { next, error, delivered: !error && (isNew || (host.pending ?? next) !== undefined) };
}

async function reload(job: Job, prepared: Outcome & Prepared, reloads: Reloads): Promise<Outcome> {
  const { state, next } = prepared;
  const { facts } = state;
  if (!next || !facts) {
    reloads.skip();
    return { state };
  }
  const finishing = finish(scopeOf(job, state), next, { facts, reloads });
  const found = await finishing.then((error) => ({ error }), asHostError);
  return { ...found, state: await look(job) };
}

/** Keeps the record of this host's error up to date, for `status`. */
async function noteHostError(job: Job, state: Seen, error: CertkeepError | undefined) {
  const { cert, resources, context } = job;
  if (error?.message === state.host.problem?.message || context.signal.aborted) return state;
  const problem = error && storeError(error, context.clock.now());
  const write = () => updateHostRecord(resources.host, cert.name, { problem });
  // On a full disk this fails too, and the first error is the one to report.
  await locked(job, resources.limits.hooks, write).catch(() => undefined);
  return { ...state, host: { ...state.host, problem } };
}
