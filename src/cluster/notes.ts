import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { settingsDigest } from '../state/digests.js';
import type { Store } from '../state/store.js';
import type { ClusterStatus } from './cluster.js';

// What this host last knew of the shared store. It is all in its own state directory, and can all
// be learnt again, so a damaged note counts as none.

export const NOTES = 'shared';
export const HOLDERS = 'holders';
export const PROBLEM = ['sharing', 'problem'] as const;

export const Note = v.object({
  /** Of the shared record, when this host had caught up with it. */
  revision: v.optional(v.string()),
  /** Of the certificate that this host had then. */
  fingerprint: v.optional(v.string()),
  /** The digest of its settings then. */
  settings: v.string(),
  /** The digest of its settings when it last agreed with the others, or gave way. */
  settled: v.optional(v.string()),
  outvotedAt: v.optional(v.number()),
});
export type Note = v.InferOutput<typeof Note>;

export const HostNames = v.array(v.string());
export const Problem = v.object({ code: v.string(), message: v.string(), at: v.number() });

export const OUTVOTED = {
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

export async function readClusterStatus(host: Store, cert: CertSettings): Promise<ClusterStatus> {
  const note = await readNote(Note, host.get(NOTES, cert.name));
  const at = note?.settings === settingsDigest(cert) ? note.outvotedAt : undefined;
  const disagreement = at === undefined ? undefined : { ...OUTVOTED, at };
  return {
    hosts: (await readNote(HostNames, host.get(HOLDERS, cert.name))) ?? [],
    superseded: at !== undefined,
    error: (await readNote(Problem, host.get(...PROBLEM))) ?? disagreement,
  };
}
