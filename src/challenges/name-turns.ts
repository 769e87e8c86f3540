import { sleep } from '../system/retry.js';

/** What an order needs of a DNS name that cannot hold everybody's values at once. */
export interface Claim {
  name: string;
  /** The part of the name's room that it takes: 1 keeps all others out. */
  share: number;
  /** How long the name rests afterwards. */
  restMs: number;
}

/** Resolves, once the claims can be met, with the function that ends the turn. */
export type NameTurns = (claims: Claim[], signal: AbortSignal) => Promise<() => void>;

interface Turn {
  claims: Claim[];
  begin(): void;
}

/** Shares are fractions, and ten tenths must fit. */
const WHOLE = 1 + 1e-9;

/** A turn gets all its names at once, so no two orders each hold a name that the other waits for. */
export function createNameTurns(): NameTurns {
  const [waiting, running] = [new Set<Turn>(), new Set<Turn>()];
  const restsUntil = new Map<string, number>();

  function admit(): void {
    const taken = new Map<string, number>();
    const take = ({ claims }: Turn): void => {
      for (const { name, share } of claims) taken.set(name, (taken.get(name) ?? 0) + share);
    };
    running.forEach(take);
    for (const turn of waiting) {
      if (turn.claims.some(({ name, share }) => (taken.get(name) ?? 0) + share > WHOLE)) continue;
      take(turn);
      waiting.delete(turn);
      running.add(turn);
      turn.begin();
    }
  }

  function end(turn: Turn): void {
    waiting.delete(turn);
    const now = performance.now();
    for (const [name, time] of restsUntil) if (time <= now) restsUntil.delete(name);
    if (!running.delete(turn)) return;
    for (const { name, restMs } of turn.claims) restsUntil.set(name, now + restMs);
    admit();
  }

  return async (claims, signal) => {
    if (claims.length === 0) return () => undefined;
    signal.throwIfAborted();
    const turn: Turn = { claims, begin: () => undefined };
    const wake = (): void => {
      turn.begin();
    };
    signal.addEventListener('abort', wake);
    try {
      await new Promise<void>((resolve) => {
        turn.begin = resolve;
        waiting.add(turn);
        admit();
      });
      const rested = Math.max(...claims.map(({ name }) => restsUntil.get(name) ?? 0));
      await sleep(rested - performance.now(), signal);
    } catch (error) {
      end(turn);
      throw error;
    } finally {
      signal.removeEventListener('abort', wake);
    }
    return () => {
      end(turn);
    };
  };
}
