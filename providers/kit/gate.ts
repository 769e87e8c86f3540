import { systemClock } from '../../src/system/context.js';
import { CertkeepError } from '../../src/system/errors.js';
import { createLimiter, createTurns, retry, sleep } from '../../src/system/retry.js';
import { MINUTE, SECOND } from '../../src/system/time.js';
import { Refusal } from '../api.js';
import type { Rate } from '../description.js';
import type { ProviderContext } from '../provider.js';
import type { Variables } from '../variables.js';

/** Twenty certificates with one wrong password must not lock the account. */
const REFUSAL_HOLDS_MS = 5 * MINUTE;
/** For a host that keeps throttling, and does not say for how long. */
const THROTTLING_HOLDS_MS = MINUTE;
const LONGEST_WAIT_MS = 10 * SECOND;
const PARALLEL_REQUESTS = 4;

/** Every request on one set of credentials passes here, whichever certificate it is for. */
export interface Gate {
  /**
   * Sends one request at the host's rate, and again while it fails with a transient error. After
   * `refused()` or a `retryAt`, later requests get that error and are not sent.
   */
  send<T>(request: () => Promise<T>, signal: AbortSignal, attempts?: number): Promise<T>;
  /** For a refusal that only shows after `send` has returned. */
  refuse(error: CertkeepError): never;
  /** Work that shares a key, such as a zone, runs one piece at a time. */
  inTurn: <T>(key: string, work: () => Promise<T>) => Promise<T>;
}

export type Gates = (identity: string, rates: Rate[]) => Gate;

export interface BuiltInContext extends ProviderContext {
  gates?: Gates;
}

/** Resolves when one more request fits into each of the rates. */
function createPacer(rates: Rate[]): (signal: AbortSignal) => Promise<void> {
  const kept = Math.max(0, ...rates.map(({ requests }) => requests));
  const sentAt: number[] = [];
  const waitFor = ({ requests, seconds }: Rate): number =>
    (sentAt.at(-requests) ?? -Infinity) + seconds * SECOND - performance.now();
  return async (signal) => {
    for (let wait; (wait = Math.max(...rates.map(waitFor))) > 0;) await sleep(wait, signal);
    if (sentAt.push(performance.now()) > kept) sentAt.shift();
  };
}

function createGate(rates: Rate[]): Gate {
  const aFew = createLimiter(PARALLEL_REQUESTS);
  const pace = createPacer(rates);
  // On the monotonic clock, so that setting the time back does not prolong it.
  let hold: { error: CertkeepError; until: number } | undefined;
  const holdLeft = (): number => (hold?.until ?? 0) - performance.now();

  function holdFor(ms: number, error: CertkeepError): void {
    if (ms > holdLeft()) hold = { error, until: performance.now() + ms };
  }

  async function waitForTurn(signal: AbortSignal): Promise<void> {
    do {
      while (hold && holdLeft() > 0) {
        if (hold.error instanceof Refusal || holdLeft() > LONGEST_WAIT_MS) throw hold.error;
        await sleep(holdLeft(), signal);
      }
      await pace(signal);
    } while (holdLeft() > 0);
    signal.throwIfAborted();
  }

  async function attempt<T>(request: () => Promise<T>, isLast: boolean, signal: AbortSignal) {
    await waitForTurn(signal);
    try {
      return await request();
    } catch (error) {
      if (!(error instanceof CertkeepError)) throw error;
      if (error instanceof Refusal) holdFor(REFUSAL_HOLDS_MS, error);
      else if (error.retryAt !== undefined) holdFor(error.retryAt - systemClock.now(), error);
      else if (isLast && error.code === 'provider-throttled') {
        const { code, message, hint } = error;
        const retryAt = systemClock.now() + THROTTLING_HOLDS_MS;
        const held = new CertkeepError(code, message, { hint, retryAt, transient: true });
        holdFor(THROTTLING_HOLDS_MS, held);
        throw held;
      }
      throw error;
    }
  }

  return {
    inTurn: createTurns(),
    refuse(error) {
      holdFor(REFUSAL_HOLDS_MS, error);
      throw error;
    },
    send(request, signal, attempts = 4) {
      const once = (count: number) => attempt(request, count >= attempts, signal);
      // A request keeps its place while it waits to be sent again, so a throttled host gets no more.
      return aFew(() => retry(once, { signal, attempts, maxWaitMs: LONGEST_WAIT_MS }), signal);
    },
  };
}

export function createGates(): Gates {
  const gates = new Map<string, Gate>();
  return (identity, rates) => {
    const gate = gates.get(identity) ?? createGate(rates);
    gates.set(identity, gate);
    return gate;
  };
}

/** `account` tells apart credentials that are not in the variables, such as those in a file. */
export function gateFor(context: BuiltInContext, variables: Variables, account = ''): Gate {
  context.gates ??= createGates();
  return context.gates(variables.identity + account, variables.rates);
}
