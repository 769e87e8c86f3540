// Removing the challenge answers that earlier runs left up.
import type { Challenge, Solver } from '../challenges/solver.js';
import { hookPause } from '../plan/backoff.js';
import { updateHostRecord } from '../state/records.js';
import { messageOf } from '../system/errors.js';
import { saveRecord, type LeasedJob } from './job.js';
import type { Loaded } from './read.js';

/** About a week of the daemon's tries. */
const CLEAN_UPS = 170;

export async function solverOf({ resources, lease, context }: LeasedJob, { cert }: Loaded) {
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
