import { createHash } from 'node:crypto';
import { sleep } from '../../system/retry.js';
import type { Lock } from '../store.js';
import type { Link } from './link.js';
import type { Session } from './schema.js';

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
    const key = createHash('sha256').update(`certkeep/${name}`).digest().readBigInt64BE();
    const session = await this.acquire(key, signal).catch((error: unknown) => {
      endTurn();
      throw error;
    });
    this.sessions.set(name, session);
    let released: Promise<void> | undefined;
    const release = async (): Promise<void> => {
      // If this fails the session is over, and the lock with it.
      await session.connection.query('SELECT pg_advisory_unlock($1)', [key]).catch(() => undefined);
      this.sessions.delete(name);
      endTurn();
    };
    return { release: () => (released ??= release()) };
  }

  private async acquire(key: bigint, signal: AbortSignal): Promise<Session> {
    for (let pause = 25; ; pause = Math.min(pause * 2, 1000)) {
      const session = await this.link.use(async (candidate) => {
        const rows = await candidate.connection.query('SELECT WHERE pg_try_advisory_lock($1)', [
          key,
        ]);
        return rows.length > 0 ? candidate : undefined;
      });
      if (session) return session;
      await sleep(pause, signal);
    }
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
