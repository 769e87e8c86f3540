import { createHash } from 'node:crypto';
import type { Lock } from '../../state/store.js';
import { sleep } from '../../system/retry.js';
import type { Session } from './identity.js';
import type { Link } from './link.js';

/**
 * Advisory locks, all on the link's one session. Waiting at the server would block that session,
 * so they are tried and tried again. A session may take its own lock twice, so callers in this
 * process are kept apart here.
 */
export class Locks {
  private readonly turns = new Map<string, Promise<void>>();
  private readonly sessions = new Map<string, Session>();

  constructor(private readonly link: Link) {}

  /** The session in which this process took the lock. It may have ended since. */
  sessionOf(name: string): Session | undefined {
    return this.sessions.get(name);
  }

  async take(name: string, signal: AbortSignal): Promise<Lock> {
    const endTurn = await this.awaitTurn(name, signal);
    try {
      this.sessions.set(name, await this.acquire(name, signal));
    } catch (error) {
      endTurn();
      throw error;
    }
    let released: Promise<void> | undefined;
    const release = async (): Promise<void> => {
      await unlock(name, this.sessions.get(name));
      this.sessions.delete(name);
      endTurn();
    };
    return { release: () => (released ??= release()) };
  }

  /** Moves a lost lock to the present session, if it is free and `isSafe` agrees under it. */
  async takeAgain(name: string, isSafe: () => Promise<boolean>): Promise<boolean> {
    const session = await this.tryOnce(name);
    if (!session) return false;
    let safe = false;
    try {
      safe = await isSafe();
    } finally {
      if (safe) this.sessions.set(name, session);
      else await unlock(name, session);
    }
    return safe;
  }

  private async acquire(name: string, signal: AbortSignal): Promise<Session> {
    for (let pause = 25; ; pause = Math.min(pause * 2, 500)) {
      await this.link.session();
      // After a restart of the server, the host that held the lock gets the first chance.
      const session = this.link.othersMayBeReconnecting() ? undefined : await this.tryOnce(name);
      if (session) return session;
      await sleep(pause, signal);
    }
  }

  private tryOnce(name: string): Promise<Session | undefined> {
    return this.link.use(async (session) => {
      const sql = 'SELECT WHERE pg_try_advisory_lock($1)';
      const granted = await session.connection.query(sql, [keyOf(name)]);
      return granted.length > 0 ? session : undefined;
    });
  }

  private async awaitTurn(name: string, signal: AbortSignal): Promise<() => void> {
    signal.throwIfAborted();
    for (let turn = this.turns.get(name); turn; turn = this.turns.get(name)) {
      await untilAborted(turn, signal);
      signal.throwIfAborted();
    }
    let end: () => void;
    this.turns.set(name, new Promise((resolve) => (end = resolve)));
    return () => {
      this.turns.delete(name);
      end();
    };
  }
}

function untilAborted(turn: Promise<void>, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      signal.removeEventListener('abort', done);
      resolve();
    };
    signal.addEventListener('abort', done);
    void turn.then(done);
  });
}

function keyOf(name: string): bigint {
  return createHash('sha256').update(`certkeep/${name}`).digest().readBigInt64BE();
}

/** If this fails the session is over, and the lock with it. */
async function unlock(name: string, session: Session | undefined): Promise<void> {
  const sql = 'SELECT pg_advisory_unlock($1)';
  await session?.connection.query(sql, [keyOf(name)]).catch(() => undefined);
}
