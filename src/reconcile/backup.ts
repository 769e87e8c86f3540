// What goes into a backup, and what a restore takes from one.
import { statSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import * as v from 'valibot';
import { certNameFault } from '../config/certs.js';
import type { CertSettings, Config } from '../config/settings.js';
import { owe } from '../hooks/pending.js';
import { keptTexts, pairsAmong } from '../live/keys.js';
import { installPair, readLive } from '../live/live.js';
import { withHolds } from '../plan/holds.js';
import { isCompromised } from '../plan/plan.js';
import { badBackup, openArchive, readArchive, type Entries } from '../state/archive.js';
import { CaRecords, CAS, readCaRecords } from '../state/cas.js';
import { openFileStore, type FileStore } from '../state/files.js';
import { barredOf, CertRecord, readRecords } from '../state/records.js';
import { withLock, type Store } from '../state/store.js';
import { forCert, type Context } from '../system/context.js';
import { CertkeepError, printable, toCertkeepError } from '../system/errors.js';
import { ifExists } from '../system/files.js';
import { resolveOwnership } from '../system/users.js';
import type { CertFacts, Pair } from '../x509/types.js';
import { openResources, type Resources } from './job.js';

/** What holds for every certificate. The rest describes one host, or can be learned again. */
const COLLECTIONS = ['accounts', 'local-ca'];

const RECORD_PATH = /^\.certkeep\/([a-z-]+)\/([^/]+)\.json$/;
const PAIR_PATH = /^([^/]+)\/(key|fullchain)\.pem$/;

const recordPath = (collection: string, id: string): string => `.certkeep/${collection}/${id}.json`;
const CAS_PATH = recordPath(...CAS);
const textOf = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

interface Saved {
  record: CertRecord;
  found: { pair: Pair; facts: CertFacts } | undefined;
}

export interface Restored {
  name: string;
  /** `kept`: this host has the same pair, a newer one, or the key is compromised. */
  action: 'restored' | 'kept' | 'failed';
  error?: CertkeepError;
}

/** An installation changes the record before and after the files, so no lock is needed. */
async function readTogether(host: FileStore, stateDir: string, name: string, { log }: Context) {
  const directory = join(stateDir, name);
  for (;;) {
    const { record } = await readRecords(host, name, log);
    const live = readLive(directory);
    const found = live?.facts.selfSigned === false ? live : pairsAmong(keptTexts(directory))[0];
    const after = await readRecords(host, name, log);
    if (isDeepStrictEqual(record, after.record)) return { record, pair: found?.pair };
  }
}

async function readKeys(store: Store): Promise<Entries> {
  const entries: Entries = new Map();
  for (const collection of COLLECTIONS) {
    for (const id of await store.list(collection)) {
      entries.set(recordPath(collection, id), textOf(await store.get(collection, id)));
    }
  }
  return entries;
}

/** A backup is never more wanted than when the shared store is lost, and each host has copies. */
async function readSharedKeys(resources: Resources, context: Context): Promise<Entries> {
  const { store } = await resources.cluster();
  return readKeys(store).catch(async (error: unknown) => {
    context.signal.throwIfAborted();
    const { code, message } = toCertkeepError(error);
    const copies = code.startsWith('store-') ? await readKeys(resources.host) : undefined;
    if (!copies?.size) throw error;
    context.log.warn(`${message}; taking this host's copies of accounts and local CA`, { code });
    return copies;
  });
}

/** Resolves with the names of the certificates whose pairs it holds, also those not in the config. */
export async function backUp(
  config: Config,
  { file, recipients }: { file: string; recipients: string[] },
  context: Context,
): Promise<string[]> {
  const write = await openArchive(file, recipients);
  const { stateDir } = config;
  const resources = openResources(() => config, context);
  const entries: Entries = new Map();
  const saved: string[] = [];
  let cas: CaRecords;
  try {
    const listed = (await ifExists(readdir(stateDir))) ?? [];
    const names = new Set([...listed, ...(await resources.host.list('certs'))]);
    for (const name of [...names].filter((entry) => !certNameFault(entry)).sort()) {
      const { record, pair } = await readTogether(resources.host, stateDir, name, context);
      if (Object.keys(record).length > 0) entries.set(recordPath('certs', name), textOf(record));
      if (!pair) continue;
      entries.set(`${name}/key.pem`, pair.keyPem).set(`${name}/fullchain.pem`, pair.fullchainPem);
      saved.push(name);
    }
    // After the certificates, so that whatever issued them is there too.
    for (const [path, text] of await readSharedKeys(resources, context)) entries.set(path, text);
    cas = await resources.cas.refresh();
  } finally {
    await resources.close();
  }
  // After a loss of the state directory, the earlier backup may have the last copy of each key.
  const replaces = Boolean(statSync(file, { throwIfNoEntry: false })?.size);
  if (entries.size === 0 || (replaces && saved.length === 0)) {
    throw new CertkeepError('nothing-to-back-up', `${printable(stateDir)} holds no certificate`, {
      hint: 'No backup was written or replaced. Check the config, and `certkeep status`.',
    });
  }
  if (Object.values(cas).some(({ holds }) => holds.length > 0)) entries.set(CAS_PATH, textOf(cas));
  await write(entries, context.clock.now());
  return saved;
}

/** All of it is checked before any of it is used. */
function sortEntries(file: string, entries: Entries) {
  const certs = new Map<string, Saved>();
  const others: [collection: string, id: string, value: unknown][] = [];
  let cas: CaRecords = {};
  const Json = v.pipe(v.string(), v.parseJson());
  for (const [path, text] of entries) {
    const unfit = (): Error =>
      badBackup(file, `holds ${printable(path, 100)}, which cannot be used`);
    const [, collection, id] = RECORD_PATH.exec(path) ?? [];
    const name = id ?? PAIR_PATH.exec(path)?.[1];
    if (name === undefined) throw unfit();
    if (path === CAS_PATH) {
      const value = v.safeParse(v.pipe(Json, CaRecords), text);
      if (!value.success) throw unfit();
      cas = value.output;
    } else if (collection !== undefined && collection !== 'certs') {
      const value = v.safeParse(Json, text);
      if (!value.success || !COLLECTIONS.includes(collection)) throw unfit();
      others.push([collection, name, value.output]);
    } else if (!certs.has(name)) {
      const stored = entries.get(recordPath('certs', name)) ?? '{}';
      const record = v.safeParse(v.pipe(Json, CertRecord), stored);
      const texts = ['key', 'fullchain'].flatMap(
        (part) => entries.get(`${name}/${part}.pem`) ?? [],
      );
      if (certNameFault(name) || !record.success) throw unfit();
      const { staged, ...rest } = record.output;
      const [found] = pairsAmong(staged ? [staged.pair.keyPem, staged.pair.fullchainPem] : texts);
      if (!found && (staged ?? texts[0])) throw unfit();
      certs.set(name, { record: { ...rest, issued: staged?.issued ?? rest.issued }, found });
    }
  }
  return { certs, others, cas };
}

/** What any of the records knows of a leak. Of two entries for one revocation, the later counts. */
function leaksAmong(records: CertRecord[]): CertRecord {
  const entries = records.flatMap((record) => record.revocations ?? []);
  const pending = new Map(entries.map((entry) => [entry.serial, entry]));
  return {
    compromisedKeyIds: barredOf(...records),
    revocations: pending.size > 0 ? [...pending.values()] : undefined,
  };
}

/** The caller holds the certificate's lock. Resolves with whether the saved pair was installed. */
async function restoreCert(
  { name, directory, cert }: { name: string; directory: string; cert: CertSettings | undefined },
  { record: saved, found }: Saved,
  { host, context }: { host: FileStore; context: Context },
): Promise<boolean> {
  const { record: own } = await readRecords(host, name, context.log);
  const leaked = leaksAmong([saved, own]);
  const here = pairsAmong([...keptTexts(directory), ...Object.values(own.staged?.pair ?? {})]);
  const isBarred = isCompromised({ facts: found?.facts, record: leaked });
  if (isBarred) context.log.warn("the backup's key is compromised, so its pair is not restored");
  const isNewer =
    found !== undefined &&
    !isBarred &&
    here.every(({ facts }) => facts.notBefore < found.facts.notBefore);
  if (!isNewer) {
    const record = { ...(own.issued ? {} : saved), ...own, ...leaked };
    await host.put('certs', name, record);
    return false;
  }
  const { pair, facts } = found;
  const issued = saved.issued?.fingerprint === facts.fingerprint ? saved.issued : undefined;
  // As after an order: if this is cut short, the next run installs it.
  const staged = issued && { pair, issued };
  await host.put('certs', name, { ...saved, issued: own.issued, staged, ...leaked });
  // On a new host the group may not exist yet. The next run gives the files to it.
  const ownership = await resolveOwnership(cert ?? {}).catch(() => resolveOwnership({}));
  await installPair(cert ?? { directory }, pair, ownership, async () => {
    if (cert) await owe({ cert, host, context }, facts.fingerprint);
  });
  await host.put('certs', name, { ...saved, issued, ...leaked });
  return true;
}

/** Whether a CA is down is for this host to find out. */
async function restoreHolds(host: FileStore, saved: CaRecords, context: Context): Promise<void> {
  if (Object.keys(saved).length === 0) return;
  await withLock(host.lock(...CAS, context.signal), async () => {
    const records = await readCaRecords(host);
    for (const [server, { holds }] of Object.entries(saved)) {
      records[server] = withHolds(records[server] ?? { holds: [] }, holds, context.clock.now());
    }
    await host.put(...CAS, records);
  });
}

/** Offline. It runs no hook, and replaces neither an account, a local CA, nor a newer pair. */
export async function restore(
  config: Config,
  { file, identityFile }: { file: string; identityFile: string },
  context: Context,
): Promise<Restored[]> {
  const { certs, others, cas } = sortEntries(file, await readArchive(file, identityFile));
  const host = openFileStore(config.stateDir);
  for (const [collection, id, value] of others) {
    await withLock(host.lock(collection, id, context.signal), async () => {
      const own = await host.get(collection, id).catch(() => undefined);
      if (own === undefined) await host.put(collection, id, value);
      else if (!isDeepStrictEqual(own, value)) {
        const path = printable(host.pathOf(collection, id));
        const hint = "To use the backup's, move that file away and restore again.";
        context.log.warn(`${path} differs from the backup, and is kept`, { hint });
      }
    });
  }
  await restoreHolds(host, cas, context);
  const settings = new Map(config.certs.map((cert) => [cert.name, cert]));
  const results: Restored[] = [];
  for (const [name, saved] of certs) {
    const target = { name, directory: join(config.stateDir, name), cert: settings.get(name) };
    try {
      const installed = await withLock(host.lock('certs', name, context.signal), () =>
        restoreCert(target, saved, { host, context: forCert(context, name) }),
      );
      if (saved.found) results.push({ name, action: installed ? 'restored' : 'kept' });
    } catch (error) {
      context.signal.throwIfAborted();
      results.push({ name, action: 'failed', error: toCertkeepError(error) });
    }
  }
  return results;
}
