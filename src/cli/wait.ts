import type { CertSettings } from '../config/settings.js';
import { copiesInOrder } from '../live/copies.js';
import { readLive } from '../live/live.js';
import type { CertStatus, Engine } from '../reconcile/engine.js';
import { openEngine } from '../reconcile/engine.js';
import { isUsable } from '../reconcile/expiry.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable, UsageError } from '../system/errors.js';
import { poll } from '../system/retry.js';
import { SECOND } from '../system/time.js';
import type { Flags, Session } from './session.js';

function timeoutOf({ timeout }: Flags): number {
  if (timeout === undefined) return Infinity;
  const text = String(timeout);
  if (/^\d+(\.\d+)?$/.test(text)) return Number(text) * SECOND;
  throw new UsageError('bad-usage', `--timeout takes seconds, not "${printable(text, 40)}"`, {
    hint: 'Write it as in --timeout 300.',
  });
}

/** Hooks are not waited for: one of them may be reloading the very service that waits. */
async function isInstalled(cert: CertSettings, status: CertStatus, context: Context) {
  if (!isUsable(status)) return false;
  if (cert.copies.length === 0) return true;
  const live = readLive(cert.directory);
  return live !== undefined && (await copiesInOrder(cert, live.pair, context));
}

function timeoutError(status: CertStatus): CertkeepError {
  const lack = isUsable(status) ? 'its copies are not written' : `its state is ${status.state}`;
  const why = status.lastError ? `; the last try failed: ${status.lastError.message}` : '';
  return new CertkeepError('wait-timeout', `gave up waiting: ${lack}${why}`, {
    hint: 'wait orders nothing itself. Check that certkeep daemon is running, or run certkeep issue.',
  });
}

async function waitFor(cert: CertSettings, engine: Engine, deadline: number, context: Context) {
  let status: CertStatus;
  const check = async (): Promise<CertStatus | undefined> => {
    status = await engine.status(cert);
    return (await isInstalled(cert, status, context)) ? status : undefined;
  };
  const timeoutMs = deadline - performance.now();
  const onTimeout = () => timeoutError(status);
  return poll(check, { signal: context.signal, timeoutMs, maxMs: 500, onTimeout });
}

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const deadline = performance.now() + timeoutOf(flags);
  const config = await session.loadConfig();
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
