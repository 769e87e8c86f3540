import { runServiceCommand } from '../hooks/run.js';
import { readRecords, restoreError, type Pending } from '../state/records.js';
import { withLock, type Store } from '../state/store.js';
import { forCert, type Context } from '../system/context.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';
import { callsOwed, failed, type ServiceCall } from './deployment.js';
import type { Snapshot } from './inspect.js';

type Outcome = CertkeepError | undefined;

function outcomeOf(work: Promise<unknown>): Promise<Outcome> {
  return work.then(() => undefined, toCertkeepError);
}

/** Runs each distinct command once, however many certificates ask for it. */
function createCaller(context: Context): (call: ServiceCall) => Promise<Outcome> {
  const outcomes = new Map<string, Promise<Outcome>>();
  return ({ step, command, service, timeoutSeconds }) => {
    const key = JSON.stringify([command, service]);
    let outcome = outcomes.get(key);
    if (!outcome) {
      context.log.info(`${step.startsWith('reload') ? 'reloading' : 'restarting'} ${service}`);
      outcome = outcomeOf(runServiceCommand(command, service, timeoutSeconds, context));
      outcomes.set(key, outcome);
    }
    return outcome;
  };
}

async function verify({ cert, facts }: Snapshot, context: Context): Promise<void> {
  if (!facts || cert.verify.length === 0) return;
  const { verifyServed } = await import('../hooks/verify.js');
  await verifyServed(cert, facts, forCert(context, cert.name));
}

/** Another run may have installed a newer pair meanwhile; the hooks recorded for that one stay. */
async function settle(host: Store, state: Snapshot, left: Pending | undefined, context: Context) {
  const { name } = state.cert;
  await withLock(host.lock('certs', name, context.signal), async () => {
    const current = (await readRecords(host, name, context.log)).host;
    const ours = current.pending?.id === state.host.pending?.id;
    if (ours) await host.put('host', name, { ...current, pending: left });
    state.host = ours ? { ...current, pending: left } : current;
  });
}

/**
 * The last steps of a batch: reloads, restarts and `verify`. No certificate's lock is held while
 * they run, or two batches that each waited for the other's certificate would never end.
 */
export function createReloader(
  host: Store,
  context: Context,
): (state: Snapshot) => Promise<Outcome> {
  const call = createCaller(context);
  const verifying = createLimiter(32);
  const settling = createLimiter(8);
  return async (state) => {
    const { pending } = state.host;
    if (!pending) return undefined;
    const done = [...pending.done];
    let error: Outcome = pending.copyError && restoreError(pending.copyError);
    for (const owed of callsOwed(state.cert, pending)) {
      const outcome = await call(owed);
      if (!outcome) done.push(owed.step);
      error ??= outcome;
    }
    const unserved = error ? undefined : await outcomeOf(verifying(() => verify(state, context)));
    // A service that still has the old certificate needs every hook again, not only the check.
    const left = unserved ? { ...pending, newPair: true, done: [] } : { ...pending, done };
    error ??= unserved;
    const next = error && failed(left, error, context.clock.now());
    const unsaved = await outcomeOf(settling(() => settle(host, state, next, context)));
    return error ?? unsaved;
  };
}
