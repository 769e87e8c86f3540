// What was learned from a certificate's files, so that unchanged ones are not verified again.
// It is a cache: written without fsync, and ignored if it is damaged or cannot be written.
import { statSync } from 'node:fs';
import * as v from 'valibot';
import { errnoOf } from '../system/errors.js';
import { SECOND } from '../system/time.js';
import { KEY_TYPES, type CertFacts } from '../x509/types.js';
import type { FileStore } from './files.js';

const COLLECTION = 'facts';

/** Marks a file that could change again within the same tick of its file system's clock. */
const UNSETTLED = '?';

const Facts = v.object({
  domains: v.array(v.string()),
  serial: v.string(),
  issuer: v.string(),
  notBefore: v.number(),
  notAfter: v.number(),
  issuerNotAfter: v.nullable(v.number()),
  chainNotAfter: v.nullable(v.number()),
  keyType: v.picklist(KEY_TYPES),
  fingerprint: v.string(),
  keyId: v.string(),
  selfSigned: v.boolean(),
}) satisfies v.GenericSchema<CertFacts>;

const Remembered = v.object({
  /** Of the live directory, when it held a matching pair behind certkeep's own links. */
  stamp: v.string(),
  facts: Facts,
  /** Of the owner, modes and copies that the settings asked for, if all were as asked. */
  inOrderFor: v.optional(v.string()),
});

export interface Remembered {
  stamp: string;
  facts: CertFacts;
  inOrderFor?: string | undefined;
}

function describe(path: string): string {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats) return 'absent';
    const { ino, size, ctimeMs, mode, uid, gid } = stats;
    // Some file systems keep whole seconds, and FAT only every second one.
    const unsettled = ctimeMs % SECOND === 0 && Math.abs(Date.now() - ctimeMs) < 2 * SECOND;
    return `${ino},${size},${ctimeMs},${mode},${uid},${gid}${unsettled ? UNSETTLED : ''}`;
  } catch (error) {
    return errnoOf(error) ?? 'unreadable';
  }
}

/** A text that changes whenever one of the files does. Take it before reading them. */
export function stampOf(paths: string[]): string {
  return paths.map(describe).join(';');
}

export async function recall(
  store: FileStore,
  name: string,
  stamp: string,
): Promise<Remembered | undefined> {
  const found = v.safeParse(Remembered, await store.get(COLLECTION, name).catch(() => undefined));
  return found.success && found.output.stamp === stamp ? found.output : undefined;
}

export async function remember(store: FileStore, name: string, learned: Remembered): Promise<void> {
  if (`${learned.stamp}${learned.inOrderFor}`.includes(UNSETTLED)) return;
  if (v.is(Remembered, learned))
    await store.cache(COLLECTION, name, learned).catch(() => undefined);
}
