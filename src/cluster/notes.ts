import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { settingsDigest } from '../state/digests.js';
import type { Store } from '../state/store.js';
import type { ClusterStatus } from './cluster.js';
import type { Memory } from './postgres/identity.js';

// What this host last knew of the shared store. It is all in its own state directory, and can all
// be learnt again, so a damaged note counts as none.

export const NOTES = 'shared';
export const HOLDERS = 'holders';
export const STORE_ERROR = ['sharing', 'problem'] as const;
export const CLOCK_ERROR = ['sharing', 'clock'] as const;
const KNOWN_STORE = ['sharing', 'store'] as const;

export const Note = v.object({
  /** Of the shared record, when this host had caught up with it. */
  revision: v.optional(v.string()),
  /** Of the certificate that this host had then. */
  fingerprint: v.optional(v.string()),
  /** The digest of its settings then. */
  settings: v.string(),
  /** The digest of its settings when it last agreed with the others, or gave way. */
  settled: v.optional(v.string()),
  /** Since when its settings have been superseded. */
  outvotedAt: v.optional(v.number()),
  /** The shared record's history then, by which one that has gone back in time is known. */
  history: v.optional(
    v.object({
      current: v.optional(v.string()),
      replaced: v.array(v.string()),
      settings: v.array(v.string()),
      /** When it was written, by the database's clock. */
      at: v.optional(v.number()),
    }),
  ),
});
export type Note = v.InferOutput<typeof Note>;

const Known = v.object({ id: v.string(), key: v.string(), joined: v.string() });

export const HostNames = v.array(v.string());
export const NotedError = v.object({ code: v.string(), message: v.string(), at: v.number() });

export const SUPERSEDED = {
  code: 'settings-superseded',
  message:
    "another host has replaced this host's names, key type, profile or server with newer ones",
  hint: 'Give every host the same config. To go back to these settings, run `certkeep issue --force NAME` here.',
};

export async function readNote<Schema extends v.GenericSchema>(
  schema: Schema,
  reading: Promise<unknown>,
): Promise<v.InferOutput<Schema> | undefined> {
  const parsed = v.safeParse(schema, await reading.catch(() => undefined));
  return parsed.success ? parsed.output : undefined;
}

export function memoryOf(host: Store): Memory {
  const read = () => readNote(Known, host.get(...KNOWN_STORE));
  return {
    read,
    write: (known) => host.put(...KNOWN_STORE, known),
    hasUsedStore: async () => (await read()) !== undefined || (await host.list(NOTES)).length > 0,
  };
}

export async function readClusterStatus(host: Store, cert: CertSettings): Promise<ClusterStatus> {
  const note = await readNote(Note, host.get(NOTES, cert.name));
  const at = note?.settings === settingsDigest(cert) ? note.outvotedAt : undefined;
  const disagreement = at === undefined ? undefined : { ...SUPERSEDED, at };
  return {
    hosts: (await readNote(HostNames, host.get(HOLDERS, cert.name))) ?? [],
    superseded: at !== undefined,
    error:
      (await readNote(NotedError, host.get(...STORE_ERROR))) ??
      disagreement ??
      (await readNote(NotedError, host.get(...CLOCK_ERROR))),
  };
}
