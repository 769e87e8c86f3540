// What is owed to a certificate's services, from recording it to clearing it. Nothing else writes
// `pending`, and each write is made under the certificate's lock.
import { randomUUID } from 'node:crypto';
import type { CertSettings } from '../config/settings.js';
import { copiesInOrder, writeCopies } from '../live/copies.js';
import { hookPause } from '../plan/backoff.js';
import { hooksDigest } from '../state/digests.js';
import { DAMAGED, readHostRecord, restoreError, storeError } from '../state/records.js';
import { updateHostRecord, type Pending } from '../state/records.js';
import { withLock, type Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { scaled } from '../system/descriptors.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { createPatientLimiter } from '../system/limits.js';
import type { CertFacts, Pair } from '../x509/types.js';
import { runPostRun } from './run.js';
import { callsOf, callsOwed, restartsOf, type Reloads } from './services.js';
import { handOver, hasHooks } from './witness.js';

export interface Scope {
  cert: CertSettings;
  host: Store;
  context: Context;
}

/** How far the steps under the lock got. With `next`, the reloads and `verify` are still to do. */
export interface Prepared {
  next?: Pending | undefined;
  /** It is in the record already. */
  error?: CertkeepError | undefined;
}

const SETTINGS_REMEMBERED = 4;

const settling = createPatientLimiter(8, scaled(16));

function newPending(newPair: boolean): Pending {
  return { id: randomUUID(), newPair, restart: [], done: [], failures: 0 };
}

/** Every hook again. A new id, so that no note of an earlier call counts for it. */
function afresh(pending: Pending): Pending {
  return { ...pending, id: randomUUID(), done: [], copyError: undefined };
}

function owing(pending: Pending, services: string[]): Pending {
  return {
    ...pending,
    id: randomUUID(),
    restart: [...new Set([...pending.restart, ...services])],
    done: pending.done.filter((step) => !services.some((name) => step === `restart:${name}`)),
  };
}

function hasNewSettings(cert: CertSettings, { tried }: Pending): boolean {
  return tried !== undefined && !tried.includes(hooksDigest(cert));
}

function failed({ cert, context }: Scope, pending: Pending, error: CertkeepError): Pending {
  const now = context.clock.now();
  const failures = hasNewSettings(cert, pending) ? 1 : pending.failures + 1;
  const tried = [...new Set([hooksDigest(cert), ...(pending.tried ?? [])])];
  return {
    ...pending,
    failures,
    retryAt: now + hookPause(failures),
    error: storeError(error, now),
    tried: tried.slice(0, SETTINGS_REMEMBERED),
  };
}

async function load({ cert, host }: Scope): Promise<Pending | undefined> {
  return (await readHostRecord(host, cert.name)).pending;
}

async function save<T extends Pending | undefined>({ cert, host }: Scope, pending: T): Promise<T> {
  await updateHostRecord(host, cert.name, { pending });
  return pending;
}

async function verify(scope: Scope, facts: CertFacts, { wait }: { wait: boolean }) {
  const { cert, context } = scope;
  if (cert.verify.length === 0) return undefined;
  const { verifyServed } = await import('./verify.js');
  const patience = wait ? {} : { patienceMs: 0, downMs: 0 };
  const error = await verifyServed(cert, facts, context, patience).catch(toCertkeepError);
  context.signal.throwIfAborted();
  return error ?? undefined;
}

/** Records the hooks that a new pair calls for. It must come before the pair goes live. */
export async function owe({ cert, host }: Scope, fingerprint: string): Promise<void> {
  if (!hasHooks(cert)) return;
  await handOver(cert, fingerprint, {
    given: (await readHostRecord(host, cert.name)).given,
    save: (given) => updateHostRecord(host, cert.name, { pending: newPending(true), given }),
  });
}

/**
 * For a service that has gone back to another certificate: every hook, once. Hooks that are owed
 * already will do, and so will those of a pair that has replaced the one in question.
 */
export function oweAgain(scope: Scope, isInstalled: () => boolean): Promise<void> {
  const { cert, host, context } = scope;
  return withLock(host.lock('certs', cert.name, context.signal), async () => {
    if (!isInstalled() || (await load(scope))) return;
    await save(scope, { ...newPending(true), restart: restartsOf(cert), watched: true });
  });
}

/** Every restart is recorded before a copy changes, and then narrowed to those that did. */
async function putCopiesRight(scope: Scope, pair: Pair, owed: Pending | undefined) {
  const { cert, context } = scope;
  if (await copiesInOrder(cert, pair, context)) {
    return owed?.copyError ? save(scope, afresh(owed)) : owed;
  }
  const before = owed ?? newPending(false);
  const atWorst = before.copyError ? before : await save(scope, owing(before, restartsOf(cert)));
  const after = await writeCopies(cert, pair, context).then(
    (changed) => (before.copyError ? afresh(before) : owing(before, changed)),
    (error: unknown) => {
      if (!before.newPair || context.signal.aborted) throw error;
      // One service's copy must not leave the others with a certificate that is running out.
      return { ...atWorst, copyError: storeError(toCertkeepError(error), context.clock.now()) };
    },
  );
  return save(scope, after);
}

/**
 * A retry asks the services first. One that shows the wrong certificate needs every hook again, and
 * one that is down is not helped by a hook that has run, so its error is thrown.
 */
async function reconsider(scope: Scope, pending: Pending, facts: CertFacts): Promise<Pending> {
  const { cert } = scope;
  if (!pending.error || pending.copyError || cert.verify.length === 0) return pending;
  const hooksHaveRun = pending.error.code.startsWith('verify-');
  // An address does not say which service it belongs to, unless there is only one.
  const [only, ...others] = callsOf(cert);
  const onlyHook = others.length === 0 && cert.postRun === undefined ? only : undefined;
  if (!hooksHaveRun && !(onlyHook && pending.error.code === 'reload-failed')) return pending;
  const error = await verify(scope, facts, { wait: false });
  if (!error) return onlyHook ? { ...pending, done: [onlyHook.step] } : pending;
  if (!hooksHaveRun) return pending;
  if (error.code !== 'verify-mismatch' && !hasNewSettings(cert, pending)) throw error;
  return save(scope, { ...afresh(pending), newPair: true });
}

async function runOwnHooks(scope: Scope, live: { pair: Pair; facts: CertFacts }) {
  const { cert, context } = scope;
  const found = await load(scope);
  const owed = found?.id === DAMAGED ? await save(scope, afresh(found)) : found;
  const copied = await putCopiesRight(scope, live.pair, owed);
  if (!copied) return undefined;
  const pending = copied === owed ? await reconsider(scope, copied, live.facts) : copied;
  const runs = pending.newPair && cert.postRun !== undefined && !pending.done.includes('postRun');
  if (runs) {
    context.log.info('running postRun');
    await runPostRun(cert, context);
  }
  const next = runs ? { ...pending, done: [...pending.done, 'postRun'] } : pending;
  const isOver = !next.copyError && callsOwed(cert, next).length + cert.verify.length === 0;
  if (isOver) return save(scope, undefined);
  return runs ? save(scope, next) : next;
}

/** The steps that need the certificate's lock: its copies, then `postRun`. */
export async function prepare(
  scope: Scope,
  live: { pair: Pair; facts: CertFacts },
): Promise<Prepared> {
  try {
    return { next: await runOwnHooks(scope, live) };
  } catch (cause) {
    scope.context.signal.throwIfAborted();
    const pending = await load(scope);
    if (!pending) throw cause;
    const error = toCertkeepError(cause);
    // On a full disk this fails too, and the first error is the one to report.
    await save(scope, failed(scope, pending, error)).catch(() => undefined);
    return { error };
  }
}

/**
 * The reloads and `verify`, with the certificate's lock released: a batch's certificates wait for
 * each other here. Then what is pending is cleared, or keeps the error that this resolves with.
 */
export async function finish(
  scope: Scope,
  pending: Pending,
  { facts, reloads }: { facts: CertFacts; reloads: Reloads },
): Promise<CertkeepError | undefined> {
  const { cert, host, context } = scope;
  const called = await reloads.run(pending);
  const isOurs = async (): Promise<boolean> => (await load(scope))?.id === pending.id;
  const error =
    (pending.copyError && restoreError(pending.copyError)) ??
    called.error ??
    (!pending.watched && (await isOurs()) ? await verify(scope, facts, { wait: true }) : undefined);
  return settling(() =>
    withLock(host.lock('certs', cert.name, context.signal), async () => {
      // Another run may have finished this, or installed a newer pair whose hooks must stay.
      if (!(await isOurs())) return undefined;
      const left = { ...pending, done: [...pending.done, ...called.done] };
      await save(scope, error && failed(scope, left, error));
      return error;
    }),
  );
}
