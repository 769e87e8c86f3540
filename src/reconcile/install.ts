// Changes to the live directory. All of them need the certificate's lock.
import type { CertSettings } from '../config/settings.js';
import { owe, type Scope } from '../hooks/pending.js';
import { notePlaceholder } from '../hooks/witness.js';
import { copiesHoldLostKey, copiesInOrder, writeCopies } from '../live/copies.js';
import { describeAttributes, unsuitable } from '../live/file-system.js';
import { keptTexts, pairsAmong } from '../live/keys.js';
import { installPair, liveIsInOrder, probeLive, repairLive } from '../live/live.js';
import { isCompromised } from '../plan/plan.js';
import { adopted } from '../plan/transitions.js';
import { readHostRecord } from '../state/records.js';
import { errnoOf } from '../system/errors.js';
import { formatTime } from '../system/time.js';
import { resolveOwnership, type Ownership } from '../system/users.js';
import { crlUrls, readFields } from '../x509/fields.js';
import { readFacts, readLeaf } from '../x509/pair.js';
import type { Pair } from '../x509/types.js';
import { note } from './history.js';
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
  await limits.installs(() =>
    installPair(job.cert, pair, ownership, beforeSwitch).catch(async (error: unknown) => {
      // The probe's error names what the file system lacks, if that was the cause.
      const found = await probeLive(job.cert, ownership).catch((cause: unknown) => cause);
      throw errnoOf(found) === 'file-system-unsuitable' ? found : error;
    }),
  );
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
      : await install(job, state, files, () => owe(scopeOf(job, state), issued.fingerprint));
  const saved = await saveRecord(job, live, { ...record, issued });
  const { serial, notAfter } = readFacts(pair.fullchainPem);
  note(job, 'install', `${serial}, valid until ${formatTime(notAfter)}`);
  await job.lease.installed(issued.fingerprint);
  return saved;
}

/** Services may not have seen a pair that something else put there, so it gets its hooks too. */
export async function adopt(job: LeasedJob, state: Loaded): Promise<Loaded> {
  const { cert, facts, pair, record } = state;
  if (!facts || !pair || !planOf(job, state).adopt) return state;
  await owe(scopeOf(job, state), facts.fingerprint);
  const arrival = { facts, hasCrl: namesCrl(pair.fullchainPem), now: job.context.clock.now() };
  const saved = await saveRecord(job, state, { ...record, issued: adopted(cert, arrival) });
  note(job, 'install', `adopted ${facts.serial} from ${facts.issuer}, which was in its directory`);
  job.context.log.info(`adopted the certificate from ${facts.issuer} that was in its directory`);
  return saved;
}

/** Puts the live directory's layout, owner and modes right, and a placeholder's copies. */
export async function repair(job: Job, state: Loaded, ownership: Ownership): Promise<Loaded> {
  const { cert, pair, facts, managed } = state;
  if (!pair || !facts) return state;
  if (managed && !liveIsInOrder(cert, ownership)) await repairLive(cert, ownership);
  // New files lack what postRun did to the old ones, such as their ACLs. The hooks are recorded
  // first, because an installation that is cut short can leave new files that look finished.
  if (!managed && !facts.selfSigned) await owe(scopeOf(job, state), facts.fingerprint);
  const repaired = managed ? state : await install(job, state, { pair, ownership });
  // A placeholder's copies restart nothing.
  if (!facts.selfSigned || (await copiesInOrder(cert, pair, job.context))) return repaired;
  if (!copiesHoldLostKey(cert)) await writeCopies(cert, pair, job.context);
  else
    job.context.log.warn(
      'its copies hold a key that its directory lacks, so they stay until there is a real certificate',
    );
  return repaired;
}

/** Before an order: throws unless the file system can take its result. */
export async function checkFileSystem(job: Job, { cert, facts }: Loaded): Promise<void> {
  const fixed = await probeLive(cert, await resolveOwnership(cert));
  if (!fixed) return;
  const error = unsuitable(cert.directory, `gives every file ${describeAttributes(fixed)}`);
  // Refusing a renewal would not hide the key that is there already.
  if (fixed.mode & 0o006 && facts?.selfSigned !== false) throw error;
  job.context.log.warn(error.message, { code: 'attributes-fixed', hint: error.hint });
}

/** Where no real pair is live, looks for one in every generation and record, and links it. */
export async function recover(job: Job, state: Loaded): Promise<Loaded> {
  const { cert, record } = state;
  if (state.facts?.selfSigned === false) return state;
  const inRecord = [...Object.values(record.staged?.pair ?? {}), record.order?.keyPem ?? ''];
  const usable = pairsAmong([...keptTexts(cert.directory), ...inRecord]).filter(
    ({ facts }) => !isCompromised({ facts, record }),
  );
  const last = (record.staged ?? record).issued?.fingerprint;
  const found =
    usable.find(({ facts }) => facts.fingerprint === last) ??
    usable.find(({ facts }) => facts.notAfter > job.context.clock.now());
  if (!found) return state;
  const files = { pair: found.pair, ownership: await ownershipOrOwn(cert) };
  const linked = await install(job, state, files, () =>
    owe(scopeOf(job, state), found.facts.fingerprint),
  );
  job.context.log.info(`put back the certificate from ${found.facts.issuer} that it had kept`);
  return linked;
}

/** With a group that is missing the job fails, but services can still start. */
function ownershipOrOwn(cert: CertSettings): Promise<Ownership> {
  return resolveOwnership(cert).catch(() => resolveOwnership({}));
}

/** Makes sure that there is a pair to serve. Offline, and it runs no hook. */
export async function ensurePair(job: Job, found: Loaded): Promise<void> {
  const state = await recover(job, found);
  const { cert, facts, served } = state;
  const ownership = await ownershipOrOwn(cert);
  if (planOf(job, state).placeholder) {
    const { createPlaceholder } = await import('../x509/placeholder.js');
    const { domains, keyType } = cert;
    const pair = await createPlaceholder({ domains, keyType, now: job.context.clock.now() });
    notePlaceholder(cert);
    const installed = await install(job, state, { pair, ownership });
    job.context.log.info('wrote a self-signed placeholder');
    await repair(job, installed, ownership);
  } else if (facts?.selfSigned || !served) await repair(job, state, ownership);
}
