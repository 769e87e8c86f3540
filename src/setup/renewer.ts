// Whether anything will renew a config's certificates.
import { existsSync } from 'node:fs';
import { SYSTEM_CONFIG } from '../config/load.js';
import type { Config } from '../config/settings.js';
import { tellDaemon } from '../state/presence.js';
import type { Context } from '../system/context.js';
import { messageOf } from '../system/errors.js';
import { failureOf, runProgram } from '../system/programs.js';
import { MINUTE } from '../system/time.js';

/** `stopped`: the daemon's unit is installed, and does not run. */
export type Renewer = 'daemon' | 'started' | 'timer' | 'stopped' | 'none';

const SERVICE = 'certkeep.service';

async function unitThatRenews(mayStart: boolean, { signal, log }: Context): Promise<Renewer> {
  const systemctl = (...args: string[]) =>
    runProgram(['systemctl', ...args], { signal, timeoutMs: 2 * MINUTE });
  if ((await systemctl('is-active', 'certkeep-issue.timer')).status === 0) return 'timer';
  const state = (await systemctl('is-enabled', SERVICE)).stdout.trim();
  if (state === 'disabled' || (state === 'enabled' && !mayStart)) return 'stopped';
  if (state !== 'enabled') return 'none';
  // One that is just starting, or that an earlier version runs, has not been told.
  const started = await systemctl('reload-or-restart', SERVICE);
  if (started.status === 0) return 'started';
  log.warn(`${SERVICE} did not start: ${failureOf(started)}`);
  return 'stopped';
}

/** Tells a daemon that is running. With `mayStart`, starts one whose unit is enabled. */
export async function findRenewer(
  config: Config,
  { mayStart }: { mayStart: boolean },
  context: Context,
): Promise<Renewer> {
  try {
    if (await tellDaemon(config, context)) return 'daemon';
    // The units read no other config.
    if (config.file !== SYSTEM_CONFIG || !existsSync('/run/systemd/system')) return 'none';
    return await unitThatRenews(mayStart, context);
  } catch (error) {
    context.log.warn(`cannot tell whether a daemon runs: ${messageOf(error)}`);
    return 'none';
  }
}
