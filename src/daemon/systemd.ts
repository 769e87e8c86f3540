// sd_notify(3). Node cannot write to a Unix datagram socket, so `systemd-notify` does.
import type { Context } from '../system/context.js';
import { messageOf } from '../system/errors.js';
import { failureOf, runProgram } from '../system/programs.js';
import { SECOND } from '../system/time.js';

/** So many signs of life fit into `WatchdogSec`, so that one or two may be lost. */
const SIGNS_PER_PERIOD = 4;

export interface Systemd {
  socket: string;
  /** Zero without a watchdog. */
  watchdogMs: number;
}

/** Takes systemd's variables out of the environment, so that no hook can speak for the daemon. */
export function takeSystemd(): Systemd | undefined {
  const { NOTIFY_SOCKET: socket, WATCHDOG_USEC: microseconds } = process.env;
  for (const name of ['NOTIFY_SOCKET', 'WATCHDOG_USEC', 'WATCHDOG_PID']) delete process.env[name];
  return socket ? { socket, watchdogMs: Number(microseconds) / 1000 || 0 } : undefined;
}

/** Resolves with why it failed, if it did. */
function tell({ socket }: Systemd, message: string): Promise<string | undefined> {
  const env = { PATH: process.env.PATH ?? '/usr/bin:/bin', NOTIFY_SOCKET: socket };
  return runProgram(['systemd-notify', message], { env, timeoutMs: 10 * SECOND })
    .then((result) => (result.status === 0 ? undefined : failureOf(result)))
    .catch(messageOf);
}

/** Says that the daemon is ready, and from then on that its event loop still turns. */
export async function announceReady(systemd: Systemd, { log }: Context): Promise<void> {
  const announce = async (message: string, state: string, hint: string): Promise<void> => {
    const failure = await tell(systemd, message);
    if (failure === undefined) return;
    const code = 'readiness-failed';
    log.warn(`cannot tell systemd that the daemon is ${state}: ${failure}`, { code, hint });
  };
  if (systemd.watchdogMs > 0) {
    const hint = 'Put systemd-notify on the PATH, or set WatchdogSec=0 in the unit.';
    const everyMs = Math.min(systemd.watchdogMs / SIGNS_PER_PERIOD, 2 ** 31 - 1);
    setInterval(() => void announce('WATCHDOG=1', 'alive', hint), everyMs).unref();
  }
  const hint = 'Put systemd-notify on the PATH, or set Type=exec in the unit.';
  await announce('--ready', 'ready', hint);
}
