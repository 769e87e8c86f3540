import { randomUUID } from 'node:crypto';
import { copiesInOrder, writeCopies } from '../live/copies.js';
import { installPair, liveIsInOrder, repairLive } from '../live/live.js';
import { adopted } from '../plan/transitions.js';
import type { Pending } from '../state/records.js';
import { crlUrls, readFields } from '../x509/fields.js';
import { readFacts, readLeaf } from '../x509/pair.js';
import type { Pair } from '../x509/types.js';
import type { Job } from './job.js';

export function namesCrl(fullchainPem: string): boolean {
  return crlUrls(readFields(readLeaf(fullchainPem).raw)).length > 0;
}

export function newPending(newPair: boolean): Pending {
  return { id: randomUUID(), newPair, restart: [], done: [], failures: 0 };
}

/** Records the hooks that a new pair calls for. */
async function oweHooks(job: Job): Promise<void> {
  const { postRun, reloadServices, copies, verify } = job.cert;
  const any = postRun !== undefined || reloadServices.length + copies.length + verify.length > 0;
  if (any) await job.saveHost({ pending: newPending(true) });
}

async function install(job: Job, pair: Pair, beforeSwitch?: () => Promise<void>): Promise<void> {
  await installPair(job.cert, pair, job.ownership, beforeSwitch);
  const facts = readFacts(pair.fullchainPem);
  Object.assign(job.state, { pair, facts, managed: true, served: true });
}

export async function installPlaceholder(job: Job): Promise<void> {
  const { createPlaceholder } = await import('../x509/placeholder.js');
  const { domains, keyType } = job.cert;
  await install(job, await createPlaceholder({ domains, keyType, now: job.context.clock.now() }));
  job.context.log.info('wrote a self-signed placeholder');
}

/** Finishes what an order began, in this run or in one that was cut short. */
export async function installStaged(job: Job): Promise<void> {
  const { staged, ...record } = job.state.record;
  if (!staged) return;
  if (job.state.facts?.fingerprint !== staged.issued.fingerprint) {
    await install(job, staged.pair, () => oweHooks(job));
  }
  await job.saveRecord({ ...record, issued: staged.issued });
  await (await job.services.sharing()).installed(job.cert, staged.issued.fingerprint);
}

/** Services may not have seen a pair that something else put there, so it gets its hooks too. */
export async function adopt(job: Job): Promise<void> {
  const { facts, pair, record } = job.state;
  if (!facts || !pair) return;
  await oweHooks(job);
  const arrival = { facts, hasCrl: namesCrl(pair.fullchainPem), now: job.context.clock.now() };
  await job.saveRecord({ ...record, issued: adopted(job.cert, arrival) });
  job.context.log.info(`adopted the certificate from ${facts.issuer} that was in its directory`);
}

/** Puts the live directory's layout, owner and modes right. */
export async function repair(job: Job): Promise<void> {
  const { pair, facts, managed } = job.state;
  if (!pair) return;
  if (managed) {
    if (!liveIsInOrder(job.cert, job.ownership)) await repairLive(job.cert, job.ownership);
    return;
  }
  // New files lack what postRun did to the old ones, such as their ACLs. The hooks are recorded
  // first, because an installation that is cut short can leave new files that look finished.
  if (!facts?.selfSigned) await oweHooks(job);
  await install(job, pair);
}

/** A placeholder's copies restart nothing. */
export async function copyPlaceholder(job: Job): Promise<void> {
  const { pair, facts } = job.state;
  if (!pair || !facts?.selfSigned || (await copiesInOrder(job.cert, pair, job.context))) return;
  await writeCopies(job.cert, pair, job.context);
}
