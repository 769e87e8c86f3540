import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, messageOf, toCertkeepError } from '../system/errors.js';
import { MINUTE } from '../system/time.js';
import { PROBLEM, Problem, readNote } from './notes.js';
import { joinDaemons } from './postgres/hosts.js';
import type { Link } from './postgres/link.js';
import { CHALLENGES, type Responder } from './responder.js';
import { CERTS } from './shared-record.js';

/** Whether the shared store can be used, with a note on disk for `status` while it cannot. */
export class Health {
  private lastFailure: CertkeepError | undefined;
  private closed = false;
  private noting = Promise.resolve();

  constructor(
    private readonly link: Link,
    private readonly host: Store,
    private readonly context: Context,
  ) {
    link.on('down', () => void this.note());
    link.on('up', () => {
      this.lastFailure = undefined;
      void this.note();
    });
  }

  get problem(): CertkeepError | undefined {
    return this.link.problem ?? this.lastFailure;
  }

  /** A failure of `work` becomes the problem, and is not thrown. */
  async attempt(work: () => Promise<void>): Promise<void> {
    this.lastFailure = await work().then(() => undefined, toCertkeepError);
    if (this.context.signal.aborted) this.lastFailure = undefined;
    await this.note();
  }

  /** What fails from now on does so because this process is closing the store. */
  close(): Promise<void> {
    this.closed = true;
    return this.noting;
  }

  private note(): Promise<void> {
    if (this.closed) return this.noting;
    const { host, context } = this;
    const write = async (): Promise<void> => {
      const { problem } = this;
      const noted = await readNote(Problem, host.get(...PROBLEM));
      if (problem?.code === noted?.code) return;
      if (!problem) return host.delete(...PROBLEM);
      const { code, message } = problem;
      await host.put(...PROBLEM, { code, message, at: context.clock.now() });
    };
    this.noting = this.noting.then(write).catch((error: unknown) => {
      context.log.warn(`could not note the state of the shared store: ${messageOf(error)}`);
    });
    return this.noting;
  }
}

export interface FollowOptions {
  link: Link;
  health: Health;
  responder: Responder;
  /** The certificates whose shared record has changed since this host last caught up. */
  findChanged: () => Promise<string[]>;
  onChange: (names: string[]) => void;
}

/**
 * A daemon's ear to the other hosts. Notices are not kept for a host that is away, so it also
 * polls: on each connection, and every minute. Resolves, after the first poll, with a way to stop.
 */
export async function follow(options: FollowOptions): Promise<() => void> {
  const { link, health, responder, findChanged, onChange } = options;
  let ownPid: number | undefined;

  function hear(payload: string, senderPid: number): void {
    const [, topic, name = ''] = /^(\w+)\/(.+)$/.exec(payload) ?? [];
    if (senderPid === ownPid) return;
    if (topic === CHALLENGES) void responder.sync(name);
    else if (topic === CERTS || topic === 'holders') onChange([name]);
  }

  async function catchUp(): Promise<void> {
    ownPid = (await link.session()).pid;
    await joinDaemons(link);
    await responder.syncAll();
    const names = await findChanged();
    if (names.length > 0) onChange(names);
  }

  const poll = (): void => void health.attempt(catchUp);
  link.on('notice', hear).on('up', poll);
  await health.attempt(catchUp);
  const timer = setInterval(poll, MINUTE).unref();
  return () => {
    clearInterval(timer);
    link.off('notice', hear).off('up', poll);
  };
}
