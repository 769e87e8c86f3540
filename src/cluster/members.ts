// What each host tells the others about itself, and who has yet to catch up with a restore.
import { existsSync } from 'node:fs';
import { hostname } from 'node:os';
import * as v from 'valibot';
import type { Config } from '../config/settings.js';
import { unlessCorrupt } from '../state/store.js';
import { CertkeepError, printable } from '../system/errors.js';
import { DAY } from '../system/time.js';
import type { Identity } from './postgres/identity.js';
import type { PostgresStore } from './postgres/store.js';
import { sameJson } from './shared-cert.js';

export const HOSTS = 'hosts';

/** A run with nothing else to tell says this seldom that its host is still there. */
const SEEN_EVERY = DAY;
/** After a restore, hosts are waited for this long, if they were seen in the dump's last week. */
const AWAITED_FOR = DAY;
const LATELY = 7 * DAY;

const Member = v.looseObject({
  name: v.string(),
  seenAt: v.number(),
  /** How far its clock is ahead. */
  skew: v.number(),
  /** It has run a daemon. */
  daemon: v.boolean(),
  /** The last of the store's epochs in which it has given back all that it holds. */
  epoch: v.string(),
  /** The names of its certificates, by config file. */
  configs: v.record(v.string(), v.array(v.string())),
});
export type Member = v.InferOutput<typeof Member>;

async function readMember(store: PostgresStore, id: string): Promise<Member | undefined> {
  const value = await unlessCorrupt(store.get(HOSTS, id));
  return v.is(Member, value) ? value : undefined;
}

/** By host id. A host on schema 1's first release has no such record. */
export async function readMembers(store: PostgresStore): Promise<Map<string, Member>> {
  const members = new Map<string, Member>();
  for (const id of await store.list(HOSTS)) {
    const member = await readMember(store, id);
    if (member) members.set(id, member);
  }
  return members;
}

export interface Introduction {
  hostId: string;
  config: Config;
  daemon: boolean;
  /** It holds nothing that the store may have lost. */
  caughtUp: boolean;
}

/** Writes this host's record, unless the store has all of it already. */
export async function introduce(store: PostgresStore, self: Introduction): Promise<void> {
  const { identity } = await store.link.session();
  const { clock } = store.link;
  const before = await readMember(store, self.hostId);
  const otherConfigs = Object.entries(before?.configs ?? {}).filter(([file]) => existsSync(file));
  const [file = self.config.file] = self.config.version.files;
  const member: Member = {
    ...before,
    name: hostname(),
    seenAt: before?.seenAt ?? 0,
    skew: clock.skew(),
    daemon: self.daemon || before?.daemon === true,
    epoch: self.caughtUp ? identity.epoch : (before?.epoch ?? ''),
    configs: {
      ...Object.fromEntries(otherConfigs),
      [file]: self.config.certs.map(({ name }) => name),
    },
  };
  if (sameJson(member, before) && Math.abs(clock.now() - member.seenAt) < SEEN_EVERY) return;
  await store.put(HOSTS, self.hostId, { ...member, seenAt: clock.now() });
}

export function isLatelyRestored({ restoredAt }: Identity, now: number): boolean {
  return restoredAt !== undefined && now < restoredAt + AWAITED_FOR;
}

/** The hosts that may still hold something newer than a restored store does. */
export function awaitedOf(members: Map<string, Member>, identity: Identity, now: number) {
  const behind = [...members].filter(([, { epoch }]) => epoch !== identity.epoch);
  const latest = Math.max(...behind.map(([, { seenAt }]) => seenAt));
  const awaited = behind.filter(([, { seenAt }]) => seenAt > latest - LATELY);
  return new Map(isLatelyRestored(identity, now) ? awaited : []);
}

export function labelOf(id: string, name: string): string {
  return `${printable(name)} (${printable(id.slice(0, 8))})`;
}

export function restoredError(awaited: Map<string, Member>): CertkeepError {
  const hosts = [...awaited].map(([id, { name }]) => labelOf(id, name)).join(', ');
  return new CertkeepError(
    'store-restored',
    `the shared store has been restored, and a newer certificate may still be on ${printable(hosts)}`,
    {
      hint: 'Run `certkeep issue` there, or `certkeep store forget HOST` for a host that is gone.',
    },
  );
}
