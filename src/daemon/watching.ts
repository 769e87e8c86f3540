// One look at what a certificate's `verify` addresses serve, and what follows from it.
import { isDeepStrictEqual } from 'node:util';
import { DEFAULTS } from '../config/schema.js';
import type { CertSettings } from '../config/settings.js';
import { oweAgain, type Scope } from '../hooks/pending.js';
import { askServed, isAmiss, type Served } from '../hooks/served.js';
import { readLive } from '../live/live.js';
import type { FileStore } from '../state/files.js';
import { noteHistory } from '../state/history.js';
import { readWatched, saveWatched, type Watched } from '../state/observed.js';
import { readHostRecord } from '../state/records.js';

const keyOf = ({ address, ip }: Served): string => `${address} ${ip ?? ''}`;

/**
 * An address does not say which service is behind it. So while one is down altogether, only the
 * default commands may run, which leave a stopped service stopped.
 */
function mayRunHooks(cert: CertSettings, served: Served[]): boolean {
  const answering = new Set(served.filter((s) => s.state !== 'down').map((s) => s.address));
  if (served.every(({ address }) => answering.has(address))) return true;
  const commands = [DEFAULTS.reloadCommand, DEFAULTS.restartCommand];
  return !cert.postRun && isDeepStrictEqual([cert.reloadCommand, cert.restartCommand], commands);
}

function logChanges({ context }: Scope, addresses: Watched['addresses'], before: Served[]): void {
  for (const found of addresses) {
    const was = before.find((each) => keyOf(each) === keyOf(found));
    if (found.state === (was?.state ?? 'ok')) continue;
    const { code, message, hint } = found.error ?? {};
    if (message) context.log.warn(message, { code, hint: hint ?? undefined });
    else context.log.info(`${found.address} serves the certificate again`);
  }
}

/** Records what is served. What has newly gone stale is owed its hooks, which a job then runs. */
export async function watch(scope: Scope & { host: FileStore }): Promise<void> {
  const { cert, host, context } = scope;
  const live = readLive(cert.directory);
  if (!live || live.facts.selfSigned || (await readHostRecord(host, cert.name)).pending) return;
  const { serial, fingerprint } = live.facts;
  const served = await askServed(cert, live, context.signal);
  const isInstalled = (): boolean => readLive(cert.directory)?.facts.fingerprint === fingerprint;
  // A renewal may have come in between.
  if (served.some(isAmiss) && !isInstalled()) return;

  const before = await readWatched(host, cert);
  const ranFor = before?.serial === serial ? before.hooksRanFor : [];
  const stale = served.filter(({ state }) => state === 'stale').map(keyOf);
  const owes = stale.length > 0 && ranFor.length === 0 && mayRunHooks(cert, served);
  const stillOpen = served.filter((s) => s.state === 'down' && ranFor.includes(keyOf(s)));
  const hooksRanFor = owes || ranFor.length > 0 ? [...stale, ...stillOpen.map(keyOf)] : [];
  const addresses = served.map((found) => {
    const earlier = before?.addresses.filter((was) => was.address === found.address) ?? [];
    const again = earlier.some((was) => was.confirmed || was.state === found.state);
    return { ...found, confirmed: isAmiss(found) && again };
  });
  logChanges(scope, addresses, before?.addresses ?? []);
  // The record first: if it cannot be written, the hooks would be owed at every look.
  await saveWatched(host, cert, { at: context.clock.now(), serial, addresses, hooksRanFor });
  for (const { address, state, confirmed, error } of addresses) {
    const known = before?.addresses.some(
      (was) => was.confirmed && was.address === address && was.state === state,
    );
    if (!confirmed || known || !error) continue;
    noteHistory(
      host,
      cert.name,
      { event: 'error', code: error.code, message: error.message },
      context,
    );
  }
  if (owes) await oweAgain(scope, isInstalled);
}
