import { MINUTE } from '../system/time.js';
import { CHALLENGES } from './announcement.js';
import type { Health } from './health.js';
import { joinDaemons } from './postgres/hosts.js';
import type { Link } from './postgres/link.js';
import type { Responder } from './responder.js';
import { CERTS } from './turn.js';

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
