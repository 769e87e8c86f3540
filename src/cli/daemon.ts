import { statSync } from 'node:fs';
import { findConfig, loadConfig } from '../config/load.js';
import type { Config } from '../config/settings.js';
import { isCurrent } from '../config/version.js';
import { Daemon, saveMemory } from '../daemon/daemon.js';
import { announceReady, takeSystemd } from '../daemon/systemd.js';
import { attend } from '../state/presence.js';
import type { Context } from '../system/context.js';
import { printable, UsageError } from '../system/errors.js';
import { SECOND } from '../system/time.js';
import { createDaemonLogger } from './daemon-log.js';
import { readHttpPort } from './flags.js';
import type { Flags, Session } from './session.js';

const STOP_DEADLINE_MS = 9 * SECOND;

/** Listens from now on, since an unheard SIGHUP ends the process, and keeps one for the handler. */
function watchHangups(): (handler: () => void) => void {
  let missed = false;
  process.on('SIGHUP', () => (missed = true));
  return (handler) => {
    process.on('SIGHUP', handler);
    if (missed) handler();
  };
}

/** What a provider or a server still holds up by then is cleaned up by the next run. */
function exitInTime({ signal, log }: Context): void {
  signal.addEventListener('abort', () => {
    log.info('stopping');
    setTimeout(() => {
      log.warn('stopped before every job had ended; the next run cleans up after them');
      process.exit(0);
    }, STOP_DEADLINE_MS);
  });
}

/**
 * A save that is under way, or that met a full disk, leaves an empty file. Taking it would end every
 * renewal, and with no certificate left nothing would have the daemon read the file again.
 */
function refuseIfEmpty({ certs, file, version }: Config): void {
  if (certs.length > 0 || (isCurrent(version) && statSync(file).size > 0)) return;
  throw new UsageError('bad-config', `${printable(file)} is empty`, {
    hint: 'Put its text back, or write `certs: {}` if no certificate is wanted.',
  });
}

export async function run(session: Session, _args: string[], flags: Flags): Promise<number> {
  const { signal } = session.context;
  const onHangup = watchHangups();
  const systemd = takeSystemd();
  const log = await createDaemonLogger({ json: session.json, verbose: flags.verbose === true });
  const context = { ...session.context, log };
  exitInTime(context);

  saveMemory();
  const path = findConfig(session.configPath);
  const attended = new Set<string>();
  let hasCerts = false;
  const load = async (): Promise<Config> => {
    const config = await loadConfig(path, context);
    if (hasCerts) refuseIfEmpty(config);
    hasCerts = config.certs.length > 0;
    for (const note of config.notes) log.warn(note);
    if (!attended.has(config.stateDir)) void attend(config, () => daemon.requestReload(), context);
    attended.add(config.stateDir);
    return config;
  };
  const daemon: Daemon = new Daemon(await load(), context, readHttpPort(flags));
  onHangup(() => daemon.requestReload());
  try {
    await daemon.start();
    if (systemd) await announceReady(systemd, context);
    await daemon.followConfig(load);
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    await daemon.stop();
  }
  return 0;
}
