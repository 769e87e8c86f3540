import { statSync } from 'node:fs';
import { join } from 'node:path';
import { certNameFault } from '../config/certs.js';
import { findConfig, loadConfig } from '../config/load.js';
import { DEFAULTS } from '../config/schema.js';
import type { CertSettings, Config, CopySettings } from '../config/settings.js';
import { copiesInOrder } from '../live/copies.js';
import { readLive } from '../live/live.js';
import type { CertStatus, Engine } from '../reconcile/engine.js';
import { openEngine } from '../reconcile/engine.js';
import { isUsable } from '../reconcile/expiry.js';
import { readSecret } from '../secrets/secrets.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable, UsageError } from '../system/errors.js';
import { poll } from '../system/retry.js';
import { SECOND } from '../system/time.js';
import { ConfigError } from '../yaml/problems.js';
import type { Flags, Session } from './session.js';

function timeoutOf({ timeout }: Flags): number {
  if (timeout === undefined) return Infinity;
  const text = String(timeout);
  if (/^\d+(\.\d+)?$/.test(text)) return Number(text) * SECOND;
  throw new UsageError('bad-usage', `--timeout takes seconds, not "${printable(text, 40)}"`, {
    hint: 'Write it as in --timeout 300.',
  });
}

/**
 * A PKCS#12 password may be a credential of the daemon's unit alone. Such a copy cannot be opened,
 * so it counts once it was written after the pair, or nothing is pending any more.
 */
function looksWritten({ path }: CopySettings, cert: CertSettings, status: CertStatus): boolean {
  const writtenAt = (file: string) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? NaN;
  const since = status.hooksPending ? writtenAt(join(cert.directory, 'fullchain.pem')) : 0;
  return writtenAt(path) >= since;
}

async function canOpen({ passwordFile }: CopySettings, context: Context): Promise<boolean> {
  if (passwordFile === undefined) return true;
  return (await readSecret(passwordFile, context).catch(() => undefined)) !== undefined;
}

/** Hooks are not waited for: one of them may be reloading the very service that waits. */
async function isInstalled(cert: CertSettings, status: CertStatus, context: Context) {
  if (!isUsable(status)) return false;
  if (cert.copies.length === 0) return true;
  const live = readLive(cert.directory);
  const copies: CopySettings[] = [];
  for (const copy of cert.copies) {
    if (await canOpen(copy, context)) copies.push(copy);
    else if (!looksWritten(copy, cert, status)) return false;
  }
  return live !== undefined && (await copiesInOrder({ ...cert, copies }, live.pair, context));
}

function lackOf(status: CertStatus): string {
  const lack = isUsable(status) ? 'its copies are not written' : `its state is ${status.state}`;
  return status.lastError ? `${lack}; the last try failed: ${status.lastError.message}` : lack;
}

function timeoutError(status: CertStatus): CertkeepError {
  return new CertkeepError('wait-timeout', `gave up waiting: ${lackOf(status)}`, {
    hint: 'wait orders nothing itself. Check that certkeep daemon is running, or run certkeep issue.',
  });
}

async function waitFor(cert: CertSettings, engine: Engine, deadline: number, context: Context) {
  let status: CertStatus;
  let told: string | undefined;
  const check = async (): Promise<CertStatus | undefined> => {
    status = await engine.status(cert);
    if (await isInstalled(cert, status, context)) return status;
    const lack = lackOf(status);
    // With a deadline, the error says it.
    if (deadline === Infinity && lack !== told) {
      context.log.info(`waiting: ${lack}`, { cert: cert.name });
    }
    told = lack;
    return undefined;
  };
  const timeoutMs = deadline - performance.now();
  const onTimeout = () => timeoutError(status);
  return poll(check, { signal: context.signal, timeoutMs, maxMs: 500, onTimeout });
}

function hasRealPair(name: string, now: number): boolean {
  if (certNameFault(name)) return false;
  try {
    const facts = readLive(join(DEFAULTS.stateDir, name))?.facts;
    return facts !== undefined && !facts.selfSigned && facts.notAfter > now;
  } catch {
    return false;
  }
}

/**
 * A typo must not keep a service from starting on a good certificate. If even its own entry cannot
 * be read, the files in the usual place decide: undefined means that they are all there.
 */
async function configFor(session: Session, names: string[]): Promise<Config | undefined> {
  const { context } = session;
  try {
    return await session.loadConfig();
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    const path = findConfig(session.configPath);
    const config = await loadConfig(path, context, names).catch(() => undefined);
    const isRead = config?.certs.length === new Set(names).size;
    if (!isRead && !names.every((name) => hasRealPair(name, context.clock.now()))) throw error;
    context.log.warn(error.message, { code: error.code, hint: error.hint });
    return isRead ? config : undefined;
  }
}

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const deadline = performance.now() + timeoutOf(flags);
  const config = await configFor(session, names);
  if (!config) {
    if (session.json) session.printJson({ certs: [] });
    return 0;
  }
  const certs = session.select(config, names);
  const engine = openEngine(config, session.context);
  const statuses: CertStatus[] = [];
  let exitCode = 0;
  try {
    for (const cert of certs) {
      try {
        statuses.push(await waitFor(cert, engine, deadline, session.context));
      } catch (error) {
        session.context.signal.throwIfAborted();
        session.report(error, cert.name);
        statuses.push(await engine.status(cert));
        exitCode = 1;
      }
    }
  } finally {
    await engine.close();
  }
  if (session.json) session.printJson({ certs: statuses });
  return exitCode;
}
