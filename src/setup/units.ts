// Installs packaging/systemd for the copy of certkeep that is running.
import { existsSync, realpathSync } from 'node:fs';
import { mkdir, readdir, readFile, rename } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Context } from '../system/context.js';
import { CertkeepError, printable, UsageError } from '../system/errors.js';
import { ifExists, writeFileAtomic } from '../system/files.js';
import { failureOf, runProgram } from '../system/programs.js';
import { MINUTE } from '../system/time.js';

/** Set by the build: the path of dist/main.cjs. */
declare const CERTKEEP_MAIN: string;

export const UNIT_DIRECTORY = '/etc/systemd/system';
export const DAEMON = 'certkeep.service';
export const TIMER = 'certkeep-issue.timer';

const HEADER = '# Written by "certkeep install-units". Make changes with "systemctl edit".\n';

/** The .deb brings its units, and copies in /etc would hide those of its next version. */
export function isFromDeb(): boolean {
  const isInPlace = CERTKEEP_MAIN === '/usr/lib/certkeep/dist/main.cjs';
  return isInPlace && existsSync(`/lib/systemd/system/${DAEMON}`);
}

export const isSystemdRunning = (): boolean => existsSync('/run/systemd/system');

/** systemd.unit(5) reads `%` everywhere; the rest it reads differently in each setting. */
function forUnit(path: string): string {
  if (!/["'\\$\p{Cc}]/u.test(path)) return path.replaceAll('%', '%%');
  throw new UsageError('bad-usage', `a unit cannot name the path ${printable(path)}`, {
    hint: 'Use one without quotes, backslashes, "$" and control characters.',
  });
}

function adapt(unit: string, config: string | undefined): string {
  const words = [process.execPath, join(dirname(CERTKEEP_MAIN), 'certkeep.cjs')];
  const command = words.map((word) => `"${forUnit(word)}"`).join(' ');
  const text = HEADER + unit.replaceAll('/usr/bin/env certkeep', () => command);
  if (config === undefined) return text;
  return text
    .replace(/^(?=ExecStart=)/m, () => `Environment="CERTKEEP_CONFIG=${forUnit(config)}"\n`)
    .replace(/(?<=^PathChanged=).*/m, () => forUnit(config));
}

async function writeUnit(path: string, text: string, { log }: Context): Promise<boolean> {
  if (existsSync(path) && realpathSync(path) === '/dev/null') {
    log.warn(`${printable(path)} is masked, and is left so`);
    return false;
  }
  const old = await ifExists(readFile(path, 'utf8'));
  if (old !== undefined && !old.startsWith(HEADER)) {
    await rename(path, `${path}.old`);
    log.warn(`${printable(path)} was not written by install-units, and is kept as .old`, {
      hint: 'If you had changed it, make those changes again with "systemctl edit".',
    });
  }
  await mkdir(dirname(path), { recursive: true, mode: 0o755 });
  await writeFileAtomic(path, text, { mode: 0o644 });
  return true;
}

/** Resolves with the paths written. Without `config`, the units use the default one. */
export async function writeUnits(directory: string, config: string | undefined, context: Context) {
  const source = join(dirname(CERTKEEP_MAIN), '../packaging/systemd');
  const units = new Map<string, string>();
  for (const name of (await readdir(source, { recursive: true })).sort()) {
    if (name.endsWith('.d')) continue;
    units.set(join(directory, name), adapt(await readFile(join(source, name), 'utf8'), config));
  }
  const written: string[] = [];
  for (const [path, text] of units) if (await writeUnit(path, text, context)) written.push(path);
  return written;
}

/** Enables one of the daemon and the timer in place of the other. */
export async function enableUnits(
  { renewer, hasConfig }: { renewer: string; hasConfig: boolean },
  { signal }: Context,
): Promise<void> {
  const other = renewer === TIMER ? DAEMON : TIMER;
  // Without a config the daemon would fail; certkeep.path starts it once there is one.
  const first = renewer === DAEMON && !hasConfig ? 'certkeep.path' : renewer;
  for (const args of [
    ['daemon-reload'],
    ['enable', 'certkeep-placeholders.service', renewer],
    ['disable', '--now', other],
    ['restart', first],
  ]) {
    const result = await runProgram(['systemctl', ...args], { signal, timeoutMs: 5 * MINUTE });
    if (result.status === 0) continue;
    const message = `"systemctl ${args.join(' ')}" failed: ${failureOf(result)}`;
    throw new CertkeepError('program-failed', message, {
      hint: 'Run install-units as root. "journalctl -t certkeep" shows why a unit did not start.',
    });
  }
}
