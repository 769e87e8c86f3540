import type { Logger } from '../system/context.js';
import { messageOf } from '../system/errors.js';
import { failureOf, runProgram } from '../system/programs.js';
import { SECOND } from '../system/time.js';

/** Takes systemd's socket out of the environment, so that no hook can speak for the daemon. */
export function takeNotifySocket(): string | undefined {
  const socket = process.env.NOTIFY_SOCKET;
  delete process.env.NOTIFY_SOCKET;
  return socket;
}

/** sd_notify(3). Node cannot write to a Unix datagram socket, so `systemd-notify` does. */
export async function announceReady(socket: string, log: Logger): Promise<void> {
  const env = { PATH: process.env.PATH ?? '/usr/bin:/bin', NOTIFY_SOCKET: socket };
  const failure = await runProgram(['systemd-notify', '--ready'], { env, timeoutMs: 10 * SECOND })
    .then((result) => (result.status === 0 ? undefined : failureOf(result)))
    .catch(messageOf);
  if (failure === undefined) return;
  log.warn(`cannot tell systemd that the daemon is ready: ${failure}`, {
    code: 'readiness-failed',
    hint: 'Put systemd-notify on the PATH, or set Type=exec in the unit.',
  });
}
