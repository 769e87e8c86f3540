// `preOrder` and `postOrder`. Overlapping orders with the same two scripts share one round, which
// holds those scripts' lock from start to end. So whoever gets that lock and finds a record knows
// that a `postOrder` has failed, or was never reached.
import { once } from 'node:events';
import type { CertSettings } from '../config/settings.js';
import { hookPause } from '../plan/backoff.js';
import type { FileStore } from '../state/files.js';
import { POST_ORDERS, readPostOrder, scriptsDigest } from '../state/post-orders.js';
import type { OwedPostOrder } from '../state/post-orders.js';
import { restoreError, storeError } from '../state/records.js';
import { withLock } from '../state/store.js';
import type { Context } from '../system/context.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { HOUR } from '../system/time.js';
import { runOrderScript } from './run.js';

/** How often a script is tried that no certificate of the config has any more. */
const TRIES_WITHOUT_OWNER = 10;

/** An order's part in a round. */
export interface Share {
  /** Why `preOrder` failed. Then no order may be placed. */
  error: CertkeepError | undefined;
  /**
   * Resolves once the round's `postOrder` has run, so that no service is reloaded or verified while
   * it is still stopped. It gives that script's error, which is on record, and never rejects.
   */
  leave(): Promise<CertkeepError | undefined>;
}

export interface OrderHooks {
  /** Resolves once `preOrder` has run. It rejects if the round cannot be recorded. */
  join(cert: CertSettings, context: Context): Promise<Share>;
  /**
   * Starts each `postOrder` that an earlier round still owes, and gives its end by the digest of
   * its certificate's scripts. None of these rejects. With `backOff`, one that has failed waits for its time.
   */
  settle(certs: CertSettings[], backOff: boolean, context: Context): Promise<Settling>;
  /** Runs those whose scripts no certificate has any more, so that no job would see them. */
  settleOrphans(certs: CertSettings[], context: Context): Promise<void>;
}

export type Settling = Map<string, Promise<void>>;

interface Round {
  members: number;
  /** Aborts when the last member has left. */
  emptied: AbortController;
  /** With the error of `preOrder`. */
  begun: Promise<CertkeepError | undefined>;
  /** With the error of `postOrder`. */
  ended: Promise<CertkeepError | undefined>;
}

function owedFor({ name, postOrder, hookTimeoutSeconds }: CertSettings): OwedPostOrder {
  return { cert: name, script: postOrder, timeoutSeconds: hookTimeoutSeconds };
}

/** Under the lock. No signal ends the script: a stop is just when it must not be left out. */
async function undo(host: FileStore, id: string, owed: OwedPostOrder, context: Context) {
  const unstoppable = { ...context, signal: new AbortController().signal };
  const error = await runOrderScript('postOrder', owed.script, owed.timeoutSeconds, unstoppable);
  if (!error) return void (await host.delete(POST_ORDERS, id));
  const [count, now] = [(owed.failure?.count ?? 0) + 1, context.clock.now()];
  const failure = { count, retryAt: now + hookPause(count), error: storeError(error, now) };
  // On a full disk the record stays as it was, and the script is still owed.
  await host.put(POST_ORDERS, id, { ...owed, failure }).catch(() => undefined);
  return error;
}

/** The certificate that has these scripts, or else had them. */
function ownerOf(id: string, owed: OwedPostOrder, certs: CertSettings[]): CertSettings | undefined {
  const same = certs.find((cert) => cert.postOrder !== undefined && scriptsDigest(cert) === id);
  return same ?? certs.find(({ name }) => name === owed.cert);
}

function isBackingOff(owed: OwedPostOrder, owner: CertSettings | undefined, now: number): boolean {
  const wait = (owed.failure?.retryAt ?? 0) - now;
  const isMended =
    owner && (owner.postOrder !== owed.script || owner.hookTimeoutSeconds !== owed.timeoutSeconds);
  // A longer wait dates from a clock that was wrong.
  return wait > 0 && wait <= HOUR && !isMended;
}

/** Under the lock. An error is left on record for the owner to report, if there is one. */
async function settleOne(
  host: FileStore,
  id: string,
  owner: CertSettings | undefined,
  context: Context,
): Promise<void> {
  const owed = readPostOrder(host, id);
  if (!owed) return;
  const ownId = owner && scriptsDigest(owner);
  if (owner && ownId === id)
    return void (await undo(host, id, { ...owed, ...owedFor(owner) }, context));
  // The recorded script matches the `preOrder` that ran. If it fails, the config's replaces it.
  const error =
    owner && owed.failure ? restoreError(owed.failure.error) : await undo(host, id, owed, context);
  if (!error) return;
  if (ownId && owner.postOrder !== undefined) {
    // Whoever has that lock is about to run the script.
    const lock = await host.tryLock(POST_ORDERS, ownId, context.signal);
    if (lock) await withLock(lock, () => undo(host, ownId, owedFor(owner), context));
    return host.delete(POST_ORDERS, id);
  }
  const isLast = owner !== undefined || (owed.failure?.count ?? 0) + 1 >= TRIES_WITHOUT_OWNER;
  const hint = isLast ? 'It is not tried again: undo preOrder by hand.' : error.hint;
  context.log.error(error.message, { cert: owed.cert, code: error.code, hint });
  if (isLast) await host.delete(POST_ORDERS, id);
}

function startRound(host: FileStore, cert: CertSettings, outer: Context): Round {
  const id = scriptsDigest(cert);
  const emptied = new AbortController();
  const context = { ...outer, signal: emptied.signal };
  const locking = host.lock(POST_ORDERS, id, context.signal);
  const recorded = locking.then(async () => {
    // Each `preOrder` gets its own `postOrder`, or a rule that is added twice is removed once.
    const earlier = readPostOrder(host, id);
    if (earlier && !earlier.failure) await undo(host, id, owedFor(cert), context);
    context.signal.throwIfAborted();
    if (cert.postOrder !== undefined) await host.put(POST_ORDERS, id, owedFor(cert));
  });
  const begun = recorded.then(() =>
    runOrderScript('preOrder', cert.preOrder, cert.hookTimeoutSeconds, context),
  );
  const over = Promise.allSettled([begun, once(emptied.signal, 'abort')]);
  const ended = withLock(locking, async () => {
    await over;
    return recorded.then(
      () => undo(host, id, owedFor(cert), context).catch(toCertkeepError),
      () => undefined,
    );
  });
  return { members: 0, emptied, begun, ended: ended.catch(() => undefined) };
}

/** Resolves with nothing as soon as the signal aborts. */
async function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T | undefined> {
  if (signal.aborted) return undefined;
  const done = new AbortController();
  const aborted = once(signal, 'abort', { signal: done.signal }).then(() => undefined);
  return Promise.race([work, aborted]).finally(() => done.abort());
}

async function settle(
  host: FileStore,
  certs: CertSettings[],
  { backOff, onlyOrphans }: { backOff: boolean; onlyOrphans?: boolean },
  context: Context,
): Promise<Settling> {
  const attempt = async (id: string, owner: CertSettings | undefined): Promise<void> => {
    const lock = await host.tryLock(POST_ORDERS, id, context.signal);
    if (lock) await withLock(lock, () => settleOne(host, id, owner, context));
  };
  const warn = (cause: unknown): void => {
    const { message, code, hint } = toCertkeepError(cause);
    if (context.signal.aborted) return;
    context.log.warn(`cannot run the postOrder that is owed: ${message}`, { code, hint });
  };
  // Records that cannot be listed fail each job, with an error of its own.
  const ids = await host.list(POST_ORDERS).catch(() => []);
  const settling: Settling = new Map();
  for (const id of ids) {
    const owed = readPostOrder(host, id);
    const owner = owed && ownerOf(id, owed, certs);
    if (!owed || (backOff && isBackingOff(owed, owner, context.clock.now()))) continue;
    const key = owner ? scriptsDigest(owner) : id;
    if (onlyOrphans && owner && key === id) continue;
    const earlier = settling.get(key) ?? Promise.resolve();
    settling.set(key, earlier.then(() => attempt(id, owner)).catch(warn));
  }
  return settling;
}

export function openOrderHooks(host: FileStore): OrderHooks {
  const open = new Map<string, Round>();
  return {
    async join(cert, context) {
      if ((cert.preOrder ?? cert.postOrder) === undefined) {
        return { error: undefined, leave: () => Promise.resolve(undefined) };
      }
      const { signal } = context;
      const id = scriptsDigest(cert);
      const round = open.get(id) ?? startRound(host, cert, context);
      open.set(id, round);
      round.members++;
      const leave = (): Promise<CertkeepError | undefined> => {
        if (--round.members > 0) return unlessAborted(round.ended, signal);
        open.delete(id);
        round.emptied.abort();
        return round.ended;
      };
      try {
        const error = await unlessAborted(round.begun, signal);
        signal.throwIfAborted();
        return { error, leave };
      } catch (error) {
        await leave();
        throw error;
      }
    },

    settle: (certs, backOff, context) => settle(host, certs, { backOff }, context),

    async settleOrphans(certs, context) {
      const started = await settle(host, certs, { backOff: true, onlyOrphans: true }, context);
      await Promise.all(started.values());
    },
  };
}
