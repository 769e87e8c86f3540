import type { CertSettings } from '../config/settings.js';
import { copiesInOrder } from '../live/copies.js';
import { liveIsInOrder } from '../live/live.js';
import { plan } from '../plan/plan.js';
import { withLock } from '../state/store.js';
import { forCert, type Context } from '../system/context.js';
import { resolveOwnership } from '../system/users.js';
import type { JobOptions } from './engine-types.js';
import { inspect, type Snapshot } from './inspect.js';
import { copyPlaceholder, installPlaceholder, repair } from './install.js';
import { Job } from './job.js';
import type { Services } from './services.js';

/** Whether the live directory and the copies are as the settings want them. */
export async function filesInOrder(state: Snapshot, context: Context): Promise<boolean> {
  const { cert, pair, managed } = state;
  if (!pair || !managed || !liveIsInOrder(cert, await resolveOwnership(cert))) return false;
  return cert.copies.length === 0 || copiesInOrder(cert, pair, context);
}

/** A run with nothing to do takes no lock and writes nothing. */
export async function hasWork(state: Snapshot, options: JobOptions, context: Context) {
  const { record, host } = state;
  const next = plan(state.cert, state, context.clock.now(), options);
  const planned = next.order || next.adopt || next.deploy || next.checkWindow || next.checkCrl;
  const unfinished = record.staged ?? record.order?.challenges[0] ?? host.problem ?? state.csrError;
  if (planned || unfinished || options.regenerate) return true;
  return !(await filesInOrder(state, context).catch(() => false));
}

/** Makes sure that there is a pair to serve, with its copies. Offline, and it runs no hook. */
export async function ensurePair(
  cert: CertSettings,
  services: Services,
  batchContext: Context,
): Promise<Snapshot> {
  const context = forCert(batchContext, cert.name);
  return withLock(services.host.lock('certs', cert.name, context.signal), async () => {
    const state = await inspect(cert, services.host, context);
    // With a group that is missing the job fails, but services can still start.
    const ownership = await resolveOwnership(cert).catch(() => resolveOwnership({}));
    const job = new Job(state, ownership, services, context);
    if (plan(state.cert, state, context.clock.now()).placeholder) await installPlaceholder(job);
    else if (state.facts?.selfSigned || !state.served) await repair(job);
    await copyPlaceholder(job);
    return state;
  });
}

export async function lacksPair(state: Snapshot, context: Context): Promise<boolean> {
  if (!state.served || plan(state.cert, state, context.clock.now()).placeholder) return true;
  if (!state.facts?.selfSigned) return false;
  return !(await filesInOrder(state, context).catch(() => true));
}
