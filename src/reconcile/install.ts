// Changes to the live directory. All of them need the certificate's lock.
import { owe, type Scope } from '../hooks/pending.js';
import { copiesInOrder, writeCopies } from '../live/copies.js';
import { installPair, liveIsInOrder, repairLive } from '../live/live.js';
import { adopted } from '../plan/transitions.js';
import { readHostRecord } from '../state/records.js';
import { resolveOwnership, type Ownership } from '../system/users.js';
import { crlUrls, readFields } from '../x509/fields.js';
import { readFacts, readLeaf } from '../x509/pair.js';
import type { Pair } from '../x509/types.js';
import { planOf, saveRecord, type Job, type LeasedJob } from './job.js';
import type { Loaded } from './read.js';

export function namesCrl(fullchainPem: string): boolean {
  return crlUrls(readFields(readLeaf(fullchainPem).raw)).length > 0;
}

export function scopeOf({ resources, context }: Job, { cert }: Pick<Loaded, 'cert'>): Scope {
  return { cert, host: resources.host, context };
}

async function install(
  job: Job,
  state: Loaded,
  { pair, ownership }: { pair: Pair; ownership: Ownership },
  beforeSwitch?: () => Promise<void>,
): Promise<Loaded> {
  const { limits, host: store } = job.resources;
  await limits.installs(() => installPair(job.cert, pair, ownership, beforeSwitch));
  const host = await readHostRecord(store, job.cert.name);
  return { ...state, pair, facts: readFacts(pair.fullchainPem), managed: true, served: true, host };
}

/** Finishes what an order began, in this run, in one that was cut short, or on another host. */
export async function installStaged(job: LeasedJob, state: Loaded): Promise<Loaded> {
  const { staged, ...record } = state.record;
  if (!staged) return state;
  const { pair, issued } = staged;
  const files = { pair, ownership: await resolveOwnership(job.cert) };
  const live =
    state.facts?.fingerprint === issued.fingerprint
      ? state
      : await install(job, state, files, () => owe(scopeOf(job, state)));
  const saved = await saveRecord(job, live, { ...record, issued });
  await job.lease.installed(issued.fingerprint);
  return saved;
}

/** Services may not have seen a pair that something else put there, so it gets its hooks too. */
export async function adopt(job: LeasedJob, state: Loaded): Promise<Loaded> {
  const { cert, facts, pair, record } = state;
  if (!facts || !pair || !planOf(job, state).adopt) return state;
  await owe(scopeOf(job, state));
  const arrival = { facts, hasCrl: namesCrl(pair.fullchainPem), now: job.context.clock.now() };
  const saved = await saveRecord(job, state, { ...record, issued: adopted(cert, arrival) });
  job.context.log.info(`adopted the certificate from ${facts.issuer} that was in its directory`);
  return saved;
}

/** Puts the live directory's layout, owner and modes right, and a placeholder's copies. */
export async function repair(job: Job, state: Loaded, ownership: Ownership): Promise<Loaded> {
  const { cert, pair, facts, managed } = state;
  if (!pair) return state;
  if (managed && !liveIsInOrder(cert, ownership)) await repairLive(cert, ownership);
  // New files lack what postRun did to the old ones, such as their ACLs. The hooks are recorded
  // first, because an installation that is cut short can leave new files that look finished.
  if (!managed && !facts?.selfSigned) await owe(scopeOf(job, state));
  const repaired = managed ? state : await install(job, state, { pair, ownership });
  // A placeholder's copies restart nothing.
  if (facts?.selfSigned && !(await copiesInOrder(cert, pair, job.context))) {
    await writeCopies(cert, pair, job.context);
  }
  return repaired;
}

/** Makes sure that there is a pair to serve. Offline, and it runs no hook. */
export async function ensurePair(job: Job, state: Loaded): Promise<void> {
  const { cert, facts, served } = state;
  // With a group that is missing the job fails, but services can still start.
  const ownership = await resolveOwnership(cert).catch(() => resolveOwnership({}));
  if (planOf(job, state).placeholder) {
    const { createPlaceholder } = await import('../x509/placeholder.js');
    const { domains, keyType } = cert;
    const pair = await createPlaceholder({ domains, keyType, now: job.context.clock.now() });
    const installed = await install(job, state, { pair, ownership });
    job.context.log.info('wrote a self-signed placeholder');
    await repair(job, installed, ownership);
  } else if (facts?.selfSigned || !served) await repair(job, state, ownership);
}
