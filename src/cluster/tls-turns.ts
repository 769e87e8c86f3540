import { createHash } from 'node:crypto';
import type { Challenge, Solver } from '../challenges/solver.js';
import type { Lock, Store } from '../state/store.js';

const COLLECTION = 'tls-names';

/**
 * Names share 256 locks, so that certificates with many names cannot fill the server's lock table.
 * Sorted, so that no two orders each hold a lock that the other waits for.
 */
function lockIdsOf(challenges: Challenge[]): string[] {
  const ids = challenges
    .filter(({ type }) => type === 'tls-alpn-01')
    .map(({ domain }) => createHash('sha256').update(domain).digest('hex').slice(0, 2));
  return [...new Set(ids)].sort();
}

/**
 * A TLS-ALPN listener has room for one answer per name. If two hosts put up their own, each would
 * wait for the other to make room, so such orders take turns across all hosts.
 */
export function takingTlsTurns(solver: Solver, store: Store, signal: AbortSignal): Solver {
  const held: Lock[] = [];
  return {
    ...solver,
    async present(challenges) {
      for (const id of lockIdsOf(challenges)) held.push(await store.lock(COLLECTION, id, signal));
      await solver.present(challenges);
    },
    async cleanUp(challenges) {
      try {
        await solver.cleanUp(challenges);
      } finally {
        for (const lock of held.splice(0)) await lock.release();
      }
    },
  };
}
