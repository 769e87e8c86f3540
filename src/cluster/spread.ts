import { randomUUID, createHash } from 'node:crypto';
import type { Challenge, Solver } from '../challenges/solver.js';
import type { CertSettings } from '../config/settings.js';
import type { Lock, Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import { poll } from '../system/retry.js';
import { HOUR, MINUTE, SECOND } from '../system/time.js';
import { type LiveDaemon, otherDaemons, sendNotice } from './postgres/hosts.js';
import type { PostgresStore } from './postgres/store.js';
import {
  type Announcement,
  answerPrefix,
  CHALLENGES,
  parseAnnouncement,
  READY,
  isServedByHosts,
  type Responder,
} from './responder.js';

/** Longer than a frozen daemon's session lasts, so that one of those does not fail the order. */
const PEER_TIMEOUT = 3 * MINUTE;

export interface SpreadOptions {
  store: PostgresStore;
  hostId: string;
  responder: Responder | undefined;
  context: Context;
}

/** The same solver, but its answers also go up on every live daemon. */
export function spreadSolver(cert: CertSettings, solver: Solver, options: SpreadOptions): Solver {
  const { store, hostId, responder, context } = options;
  const served = (challenges: Challenge[]): Challenge[] =>
    challenges.filter(({ domain }) => isServedByHosts(cert, domain));

  async function present(all: Challenge[]): Promise<void> {
    const challenges = served(all);
    if (challenges.length === 0) return solver.present(all);
    const expiresAt = context.clock.now() + HOUR;
    const announcement: Announcement = { nonce: randomUUID(), hostId, expiresAt, challenges };
    const replies = new Map<number, string>();
    const prefix = answerPrefix(announcement.nonce);
    const collect = (payload: string, pid: number): void => {
      if (payload.startsWith(prefix)) replies.set(pid, payload.slice(prefix.length));
    };
    store.link.on('notice', collect);
    try {
      await store.put(CHALLENGES, cert.name, announcement);
      // What we put up for a host that died may have the same tokens: take that down first.
      await responder?.sync(cert.name);
      await solver.present(all);
      await awaitDaemons(cert.name, replies, options);
    } finally {
      store.link.off('notice', collect);
    }
  }

  async function withdraw(): Promise<void> {
    // If our lock was lost, the announcement may be another host's by now.
    const standing = parseAnnouncement(await store.get(CHALLENGES, cert.name));
    if (standing?.hostId === hostId) await store.delete(CHALLENGES, cert.name);
  }

  async function cleanUp(all: Challenge[]): Promise<void> {
    if (served(all).length > 0) {
      await withdraw().catch((error: unknown) => {
        context.log.debug(`other hosts keep the answers until they expire: ${messageOf(error)}`);
      });
    }
    await solver.cleanUp(all);
  }

  return { ...solver, present, cleanUp };
}

async function awaitDaemons(
  name: string,
  replies: Map<number, string>,
  { store: { link }, context }: SpreadOptions,
): Promise<void> {
  let silent: LiveDaemon[] = [];
  let askedAt = performance.now();
  const check = async (): Promise<true | undefined> => {
    const daemons = await otherDaemons(link);
    const failed = daemons.find(({ pid }) => (replies.get(pid) ?? READY) !== READY);
    if (failed) throw notReady([failed], `failed with ${replies.get(failed.pid) ?? ''}`);
    silent = daemons.filter(({ pid }) => !replies.has(pid));
    if (silent.length === 0) return link.othersMayBeReconnecting() ? undefined : true;
    // A reply that was sent while we were reconnecting is lost.
    if (performance.now() - askedAt > SECOND) {
      askedAt = performance.now();
      await sendNotice(link, `${CHALLENGES}/${name}`);
    }
    return undefined;
  };
  await poll(check, {
    signal: context.signal,
    timeoutMs: PEER_TIMEOUT,
    firstMs: 10,
    maxMs: SECOND,
    onTimeout: () => notReady(silent, 'did not reply'),
  });
}

function notReady(daemons: LiveDaemon[], what: string): CertkeepError {
  const hosts = daemons.map(({ hostName }) => hostName).join(', ');
  return new CertkeepError(
    'peer-not-ready',
    printable(`asked to put up the challenge, the daemon on ${hosts} ${what}`),
    { hint: "Read that daemon's log. The CA was not asked to validate." },
  );
}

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
