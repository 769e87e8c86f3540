// What the `store` command does. Each step is one statement or transaction, in an order that lets a
// second run finish what a killed one began.
import * as v from 'valibot';
import type { Config } from '../config/settings.js';
import { readSecret } from '../secrets/secrets.js';
import { unlessCorrupt, withLock } from '../state/store.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable, UsageError } from '../system/errors.js';
import { readFacts } from '../x509/pair.js';
import { unpackAdditions } from './additions.js';
import { awaitedOf, HOSTS, labelOf, readMembers } from './members.js';
import { connectedHosts, dropHolders, otherDaemons, readHolders } from './postgres/hosts.js';
import { rotateKey, type Rotation } from './postgres/rotation.js';
import { parseIdentities } from './postgres/sealing.js';
import type { PostgresStore } from './postgres/store.js';
import { CHALLENGES, parseAnnouncement } from './responder.js';
import { NOTHING_SHARED, sameJson, SharedCert } from './shared-cert.js';
import { CERTS } from './shared-record.js';

export interface HostReport {
  id: string;
  name: string;
  /** Its daemon is connected now. */
  connected: boolean;
  /** To within a day. Null, like the offset, for a host on schema 1's first release. */
  lastSeen: string | null;
  clockOffsetSeconds: number | null;
  /** It has not been back since the store was restored. */
  awaited: boolean;
  /** The certificates in its configs; on that first release, those that it has held. */
  certs: string[];
}

export async function listHosts(store: PostgresStore): Promise<HostReport[]> {
  const { link } = store;
  const members = await readMembers(store);
  const holders = await readHolders(link);
  const names = new Map(holders.map(({ hostId, hostName }) => [hostId, hostName]));
  for (const [id, { name }] of members) names.set(id, name);
  const connected = await connectedHosts(link, [...members.keys()]);
  const unnamed = (await otherDaemons(link)).filter(({ pid }) => !connected.has(pid));
  const awaited = awaitedOf(members, (await link.session()).identity, link.clock.now());
  const reports = [...names].map(([id, name]): HostReport => {
    const member = members.get(id);
    const certs = member
      ? Object.values(member.configs).flat()
      : holders.filter(({ hostId }) => hostId === id).map(({ cert }) => cert);
    return {
      id,
      name,
      connected: member
        ? [...connected.values()].includes(id)
        : unnamed.some(({ hostName }) => hostName !== '' && name.startsWith(hostName)),
      lastSeen: member ? new Date(member.seenAt).toISOString() : null,
      clockOffsetSeconds: member ? member.skew / 1000 : null,
      awaited: awaited.has(id),
      certs: [...new Set(certs)].sort(),
    };
  });
  return reports.sort((a, b) => a.name.localeCompare(b.name) || a.id.localeCompare(b.id));
}

/** `wanted` is a host's name, or at least the first eight characters of its id. */
export async function forgetHost(store: PostgresStore, wanted: string): Promise<HostReport> {
  const matches = (await listHosts(store)).filter(
    ({ id, name }) => name === wanted || (wanted.length >= 8 && id.startsWith(wanted)),
  );
  const [host] = matches;
  if (!host || matches.length > 1) {
    const count = host ? `${String(matches.length)} hosts` : 'no host';
    throw new UsageError(
      'unknown-host',
      `the store has ${count} called "${printable(wanted, 80)}"`,
      {
        hint: 'Give an id from `certkeep store hosts`.',
      },
    );
  }
  if (host.connected) {
    const message = `the daemon on ${labelOf(host.id, host.name)} is connected to the store`;
    throw new CertkeepError('host-connected', message, { hint: 'Stop it first.' });
  }
  await dropHolders(store.link, 'host_id', host.id);
  await store.delete(HOSTS, host.id);
  return host;
}

export interface Pruned {
  removed: string[];
  kept: { name: string; reason: string }[];
}

async function wantedNames(store: PostgresStore, config: Config): Promise<Set<string>> {
  const ofHosts = (await listHosts(store)).flatMap(({ certs }) => certs);
  return new Set([...config.certs.map(({ name }) => name), ...ofHosts]);
}

/** Under the certificate's lock. Resolves with whether there was anything to remove, or why not. */
async function pruneCert(store: PostgresStore, name: string, dryRun: boolean) {
  const found = await unlessCorrupt(store.get(CERTS, name), NOTHING_SHARED);
  const shared = found ?? NOTHING_SHARED;
  if (!v.is(SharedCert, shared)) return 'its record is in an unknown format';
  const { current, compromisedKeyIds, revocations } = unpackAdditions(shared);
  if (revocations?.some(({ notAfter }) => notAfter > store.link.clock.now())) {
    return 'the revocation of a compromised certificate is pending';
  }
  const holders = await readHolders(store.link, [name]);
  if (current && current.issued.revokedAt === undefined) {
    const isHeld = holders.some(({ fingerprint }) => fingerprint === current.issued.fingerprint);
    const isValid = readFacts(current.pair.fullchainPem).notAfter > store.link.clock.now();
    if (isValid && !isHeld) return 'it is still valid, and no known host has its key';
  }
  // A compromised key stays barred, should the certificate come back.
  const rest = compromisedKeyIds?.length ? { ...NOTHING_SHARED, compromisedKeyIds } : undefined;
  if (sameJson(found, rest) && holders.length === 0) return false;
  if (dryRun) return true;
  await store.delete(CHALLENGES, name);
  await (rest ? store.put(CERTS, name, rest) : store.delete(CERTS, name));
  await dropHolders(store.link, 'cert', name);
  return true;
}

/** Removes the certificates that no host's config has. Accounts, the local CA and holds stay. */
export async function prune(
  store: PostgresStore,
  { config, dryRun, context }: { config: Config; dryRun: boolean; context: Context },
): Promise<Pruned> {
  // Hosts name their certificates before they store one, so the names are read second.
  const revisions = await store.revisions(CERTS);
  const held = (await readHolders(store.link)).map(({ cert }) => cert);
  const wanted = await wantedNames(store, config);
  const pruned: Pruned = { removed: [], kept: [] };
  for (const name of [...new Set([...revisions.keys(), ...held])].sort()) {
    if (wanted.has(name)) continue;
    const outcome = await withLock(store.lock(CERTS, name, context.signal), async () => {
      const isSame = (await store.revisions(CERTS, [name])).get(name) === revisions.get(name);
      const announced = parseAnnouncement(await store.get(CHALLENGES, name));
      const isBusy = !isSame || (announced?.expiresAt ?? 0) > store.link.clock.now();
      return isBusy ? 'a host is working on it' : pruneCert(store, name, dryRun);
    });
    if (outcome === true) pruned.removed.push(name);
    else if (outcome) pruned.kept.push({ name, reason: outcome });
  }
  return pruned;
}

export interface Rotated extends Rotation {
  recipient: string;
  /** This host's `keyFile` has the new identity already. */
  keyFileReady: boolean;
}

export async function rotateStoreKey(
  store: PostgresStore,
  { keyFile, newFile, context }: { keyFile: string; newFile: string; context: Context },
): Promise<Rotated> {
  const read = async (file: string) => parseIdentities(await readSecret(file, context), file);
  const [own, next] = [await read(keyFile), await read(newFile)];
  const rotation = await store.link.use((session) => rotateKey(session, next));
  const keyFileReady = own.secrets.includes(next.secrets[0] ?? '');
  return { ...rotation, recipient: next.recipient, keyFileReady };
}
