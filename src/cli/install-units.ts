import { existsSync } from 'node:fs';
import { loadConfig, namedConfig, SYSTEM_CONFIG } from '../config/load.js';
import { DAEMON, enableUnits, isFromDeb, isSystemdRunning, TIMER } from '../setup/units.js';
import { UNIT_DIRECTORY, writeUnits } from '../setup/units.js';
import { printable, UsageError } from '../system/errors.js';
import { pathOf } from './flags.js';
import type { Flags, Session } from './session.js';

function checkHost(config: string): void {
  if (!isSystemdRunning()) {
    throw new UsageError('systemd-missing', 'this host does not run systemd', {
      hint: 'Run "certkeep issue" from cron, or write the units elsewhere with --dir.',
    });
  }
  if (isFromDeb() && config !== SYSTEM_CONFIG) {
    throw new UsageError('bad-usage', `the package's units read ${SYSTEM_CONFIG}`, {
      hint: 'Move the config there, or set CERTKEEP_CONFIG with "systemctl edit".',
    });
  }
}

export async function run(session: Session, _args: string[], flags: Flags): Promise<number> {
  const { context } = session;
  const named = namedConfig(session.configPath);
  const config = named ?? SYSTEM_CONFIG;
  const renewer = flags.timer === true ? TIMER : DAEMON;
  const elsewhere = pathOf(flags.dir);
  if (flags.dir === '') throw new UsageError('bad-usage', '--dir was given an empty path');
  const hasConfig = existsSync(config);
  if (!elsewhere) checkHost(config);
  // A daemon that runs on an earlier config must not give way to one that cannot start.
  if (!elsewhere && hasConfig) await loadConfig(config, context);

  const directory = elsewhere ?? UNIT_DIRECTORY;
  const written = !elsewhere && isFromDeb() ? [] : await writeUnits(directory, named, context);
  if (!elsewhere) await enableUnits({ renewer, hasConfig }, context);

  if (session.json) {
    session.printJson({ written, enabled: elsewhere ? null : renewer, config });
    return 0;
  }
  if (written.length > 0) session.print(`Wrote the units to ${printable(directory)}.`);
  const when = hasConfig ? '' : ', once that file exists';
  session.print(
    elsewhere
      ? `Where systemd finds them, enable certkeep-placeholders.service and ${renewer}.`
      : `${renewer} is enabled, and renews the certificates of ${printable(config)}${when}.`,
  );
  return 0;
}
