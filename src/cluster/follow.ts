import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { type CertkeepError, messageOf, toCertkeepError } from '../system/errors.js';
import { MINUTE } from '../system/time.js';
import { isCopied } from './copies.js';
import { HOSTS } from './members.js';
import { CLOCK_ERROR, NotedError, readNote, STORE_ERROR } from './notes.js';
import { skewError } from './postgres/clock.js';
import { joinDaemons } from './postgres/hosts.js';
import type { Link } from './postgres/link.js';
import { CHALLENGES, type Responder } from './responder.js';
import { CERTS } from './shared-record.js';

/** Whether the shared store can be used, and this host's clock is right. `status` reads its notes. */
export class Health {
  private lastError: CertkeepError | undefined;
  /** Undefined until the database's clock has been read. */
  private skew: number | undefined;
  private closed = false;
  private noting = Promise.resolve();

  constructor(
    private readonly link: Link,
    private readonly host: Store,
    private readonly context: Context,
  ) {
    link.on('down', () => void this.note());
    link.on('beat', () => {
      if (this.readSkew()) void this.note();
    });
    link.on('up', () => {
      this.lastError = undefined;
      this.readSkew();
      void this.note();
    });
  }

  get error(): CertkeepError | undefined {
    return this.link.error ?? this.lastError;
  }

  /** What `work` throws becomes `error`, and is not thrown. */
  async attempt(work: () => Promise<void>): Promise<void> {
    this.lastError = await work().then(() => undefined, toCertkeepError);
    if (this.context.signal.aborted) this.lastError = undefined;
    await this.note();
  }

  /** What fails from now on does so because this process is closing the store. */
  close(): Promise<void> {
    this.closed = true;
    return this.noting;
  }

  /** True if it has changed, which is logged. */
  private readSkew(): boolean {
    const [before, skew] = [this.skew, this.link.clock.skew()];
    this.skew = skew;
    if (skew === before) return false;
    const { message, code, hint } = skewError(skew);
    if (skew !== 0) this.context.log.warn(message, { code, hint });
    else if (before)
      this.context.log.info("this host's clock agrees with the shared store's again");
    return true;
  }

  private note(): Promise<void> {
    if (this.closed) return this.noting;
    const { host, context } = this;
    const keep = async (where: readonly [string, string], error: CertkeepError | undefined) => {
      const noted = await readNote(NotedError, host.get(...where));
      const isSame = error?.code === noted?.code;
      if (isSame && (where === STORE_ERROR || error?.message === noted?.message)) return;
      if (!error) return host.delete(...where);
      const { code, message } = error;
      await host.put(...where, { code, message, at: context.clock.now() });
    };
    const write = async (): Promise<void> => {
      const { skew } = this;
      await keep(STORE_ERROR, this.error);
      if (skew !== undefined) await keep(CLOCK_ERROR, skew === 0 ? undefined : skewError(skew));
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
  hostId: string;
  /** Brings this host's copies and its own record up to date. */
  attend: () => Promise<void>;
  /** Another host has written its record, or been forgotten. */
  onHosts: () => void;
  /** The certificates whose shared record has changed since this host last caught up. */
  findChanged: () => Promise<string[]>;
  onChange: (names: string[]) => void;
}

/**
 * A daemon's ear to the other hosts. Notices are not kept for a host that is away, so it also
 * polls: on each connection, and every minute. Resolves, after the first poll, with a way to stop.
 */
export async function follow(options: FollowOptions): Promise<() => void> {
  const { link, health, responder, hostId, attend, onHosts, findChanged, onChange } = options;
  let ownPid: number | undefined;

  function hear(payload: string, senderPid: number): void {
    const [, topic = '', name = ''] = /^([\w-]+)\/(.+)$/.exec(payload) ?? [];
    if (senderPid === ownPid) return;
    if (topic === CHALLENGES) void responder.sync(name);
    else if (topic === CERTS || topic === 'holders') onChange([name]);
    else if (topic === HOSTS) onHosts();
    // A copy that fails now is made by the next poll.
    else if (topic !== 'answer' && isCopied(topic)) attend().catch(() => undefined);
  }

  async function catchUp(): Promise<void> {
    ownPid = (await link.session()).pid;
    await joinDaemons(link, hostId);
    await responder.syncAll();
    await attend();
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
