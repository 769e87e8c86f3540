import { randomUUID } from 'node:crypto';
import type { Challenge, Solver } from '../challenges/solver.js';
import type { CertSettings } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import { poll } from '../system/retry.js';
import { HOUR, MINUTE, SECOND } from '../system/time.js';
import {
  type Announcement,
  answerPrefix,
  CHALLENGES,
  parseAnnouncement,
  READY,
} from './announcement.js';
import { type LiveDaemon, otherDaemons, sendNotice } from './postgres/hosts.js';
import type { PostgresStore } from './postgres/store.js';
import { isServedByHosts, type Responder } from './responder.js';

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
