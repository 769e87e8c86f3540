// An order's first request to a CA. Few are unanswered at a time, and each looks at the holds just
// before it goes, so a limit is met by those few and not by every order that is open.
import { afterAcceptance, afterAdmission, holdsOn, type Order } from '../plan/holds.js';
import type { CaHold } from '../state/cas.js';
import { digestOf } from '../state/digests.js';
import type { Lock } from '../state/store.js';
import { SECOND } from '../system/time.js';
import type { Job } from './job.js';

/** A first request that takes longer is waiting for something, and makes room for the next. */
const PATIENCE_MS = 10 * SECOND;

export interface Admission {
  /** The ended holds that the order has gone past. */
  passed: CaHold[];
  /** The CA has taken the order. */
  accepted: () => Promise<void>;
  /** Lets the next order in, if that has not been done. Call it once a refusal is on record. */
  end(): Promise<void>;
}

/** Undefined if a hold has arrived since the job was planned. */
export async function admit(job: Job, order: Order): Promise<Admission | undefined> {
  const { resources, context } = job;
  const { cas } = resources;
  const { server } = order.target.ca;
  const place = await resources.limits.firstRequests(server).enter(context.signal);
  let lock: Lock | undefined;
  let timer: NodeJS.Timeout | undefined;

  async function leave(widen: boolean): Promise<void> {
    clearTimeout(timer);
    const held = lock;
    lock = undefined;
    place.leave(widen);
    // A lock that cannot be released has ended with its connection.
    await held?.release().catch(() => undefined);
  }

  async function endedHolds(): Promise<CaHold[] | undefined> {
    const known = (await cas.refresh())[server];
    const now = context.clock.now();
    const holds = holdsOn(known, order, now);
    if (holds.some(({ until }) => until > now)) return undefined;
    return holds.filter(({ scope }) => scope !== 'certificate');
  }

  async function pass(): Promise<CaHold[] | undefined> {
    const ended = await endedHolds();
    if (!ended?.length) return ended;
    // After a hold, one order tries before the rest, of all processes and hosts.
    const { store } = await resources.cluster();
    lock = await store.lock('first-orders', digestOf(server), context.signal);
    const passed = await endedHolds();
    if (passed) await cas.update(server, (ca) => afterAdmission(ca, passed));
    return passed;
  }

  let passed: CaHold[] | undefined;
  try {
    passed = await pass();
  } finally {
    if (passed) timer = setTimeout(() => void leave(true), PATIENCE_MS).unref();
    else await leave(false);
  }
  if (!passed) return undefined;
  const holds = passed;
  let acceptance: Promise<void> | undefined;
  const accept = async (): Promise<void> => {
    if (holds.length > 0) await cas.update(server, (ca) => afterAcceptance(ca, holds));
    await leave(true);
  };
  return { passed, accepted: () => (acceptance ??= accept()), end: () => leave(false) };
}
