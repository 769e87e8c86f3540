// Reloads and restarts. A service is called once for all the certificates of a batch, under a lock
// of its own, and the call is noted there so that no other process repeats it.
import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { digestOf } from '../state/digests.js';
import { readHostRecord, type Pending } from '../state/records.js';
import { withLock, type Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { scaled } from '../system/descriptors.js';
import { toCertkeepError, type CertkeepError } from '../system/errors.js';
import { createPatientLimiter } from '../system/limits.js';
import { gather, type Gathering } from './gather.js';
import { runServiceCommand } from './run.js';

const COLLECTION = 'services';

/** The id of the pending work that each certificate has had the call for. */
const Served = v.array(v.tuple([v.string(), v.string()]));

const withinLimit = createPatientLimiter(16, scaled(24));

interface ServiceCall {
  verb: 'reload' | 'restart';
  /** Its entry in `Pending.done`. */
  step: string;
  command: string[];
  service: string;
}

/** One run of a command, and the certificates that it is for. */
interface Round {
  owed: Map<CertSettings, Pending>;
  outcome?: Promise<CertkeepError | undefined>;
}

/** One certificate's part in its batch's reloads. Whichever is called first counts. */
export interface Reloads {
  /** Makes the calls that are owed, and resolves with the steps that are now done. */
  run(pending: Pending): Promise<{ done: string[]; error: CertkeepError | undefined }>;
  skip(): void;
}

export function restartsOf(cert: CertSettings): string[] {
  return [...new Set(cert.copies.flatMap((copy) => copy.restartServices))];
}

export function callsOf(cert: CertSettings): ServiceCall[] {
  const call = (verb: ServiceCall['verb'], command: string[]) => (service: string) => {
    return { verb, step: `${verb}:${service}`, command, service };
  };
  return [
    ...cert.reloadServices.map(call('reload', cert.reloadCommand)),
    ...restartsOf(cert).map(call('restart', cert.restartCommand)),
  ];
}

/** From the settings and not the record, so that a corrected service name gets its reload. */
export function callsOwed(cert: CertSettings, pending: Pending): ServiceCall[] {
  return callsOf(cert).filter(
    ({ verb, step, service }) =>
      !pending.done.includes(step) &&
      (pending.newPair || (verb === 'restart' && pending.restart.includes(service))),
  );
}

const keyOf = ({ command, service }: ServiceCall): string => [...command, service].join('\0');

async function stillPending(host: Store, entries: [name: string, id: string][]) {
  const current = new Map<string, string>();
  for (const [name, id] of entries) {
    if ((await readHostRecord(host, name)).pending?.id === id) current.set(name, id);
  }
  return current;
}

/** Check, lock, check again: another process may have made the call while this one waited. */
function callOnce(call: ServiceCall, { owed }: Round, host: Store, context: Context) {
  const { verb, command, service } = call;
  return withLock(host.lock(COLLECTION, service, context.signal), async () => {
    const id = digestOf(command, service);
    const noted = v.safeParse(Served, await host.get(COLLECTION, id).catch(() => undefined));
    const served = await stillPending(host, noted.success ? noted.output : []);
    const waiting = await stillPending(
      host,
      [...owed].map(([cert, pending]) => [cert.name, pending.id]),
    );
    if ([...waiting].every(([name, pending]) => served.get(name) === pending)) return;
    context.log.info(`${verb === 'reload' ? 'reloading' : 'restarting'} ${service}`);
    const timeout = [...owed.keys()].reduce((s, cert) => Math.max(s, cert.hookTimeoutSeconds), 0);
    await runServiceCommand(command, service, timeout, context);
    // Without the note, the worst that happens is a second call.
    await host.put(COLLECTION, id, [...new Map([...served, ...waiting])]).catch(() => undefined);
  });
}

/** A service waits only for those of `certs` that name it. `impatient` is as for `gather`. */
export function mergeReloads(
  certs: CertSettings[],
  { host, context, impatient }: { host: Store; context: Context; impatient: boolean },
): (cert: CertSettings) => Reloads {
  const keysOf = (cert: CertSettings): Set<string> => new Set(callsOf(cert).map(keyOf));
  const counts = new Map<string, number>();
  for (const cert of certs) {
    for (const key of keysOf(cert)) counts.set(key, (counts.get(key) ?? 0) + 1);
  }
  const gatherings = new Map<string, Gathering<Round>>();
  for (const [key, count] of counts) {
    gatherings.set(
      key,
      gather(count, impatient, () => ({ owed: new Map() })),
    );
  }
  const outcomeOf = (call: ServiceCall, round: Round) =>
    (round.outcome ??= withinLimit(() => callOnce(call, round, host, context)).then(
      () => undefined,
      toCertkeepError,
    ));

  return (cert) => {
    let expectedAt: Set<string> | undefined = keysOf(cert);
    /** At all of its services at once, or two certificates could each wait for the other. */
    function arrive(pending?: Pending): Map<string, Promise<Round>> {
      const wanted = new Set(pending ? callsOwed(cert, pending).map(keyOf) : []);
      const rounds = new Map<string, Promise<Round>>();
      for (const key of expectedAt ?? []) {
        const gathering = gatherings.get(key);
        if (!gathering || !pending || !wanted.has(key)) gathering?.leave();
        else
          rounds.set(
            key,
            gathering.join((round) => round.owed.set(cert, pending)),
          );
      }
      expectedAt = undefined;
      return rounds;
    }
    return {
      async run(pending) {
        const rounds = arrive(pending);
        const done: string[] = [];
        let error: CertkeepError | undefined;
        for (const call of callsOwed(cert, pending)) {
          const round = await rounds.get(keyOf(call));
          const outcome = round && (await outcomeOf(call, round));
          if (round && !outcome) done.push(call.step);
          error ??= outcome;
        }
        return { done, error };
      },
      skip: () => void arrive(),
    };
  };
}
