// What the daemon has seen between renewals: what is served, and how the rehearsal went. Only the
// daemon writes these, and losing one costs no more than looking again.
import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { digestOf } from './digests.js';
import type { Store } from './store.js';

const Cause = v.object({ code: v.string(), message: v.string(), hint: v.nullable(v.string()) });

const Watched = v.object({
  at: v.number(),
  /** Of the certificate that should have been served. */
  serial: v.string(),
  /** The digest of `verify`. */
  settings: v.string(),
  addresses: v.array(
    v.object({
      address: v.string(),
      /** Null if the name did not resolve. */
      ip: v.nullable(v.string()),
      /** `incomplete`: the right certificate, without its intermediate. */
      state: v.picklist(['ok', 'incomplete', 'stale', 'down']),
      error: v.nullable(Cause),
      /** It is stale or down, and was so at the look before too. */
      confirmed: v.boolean(),
    }),
  ),
  /** The stale places for which the hooks have run again, and that have not been right since. */
  hooksRanFor: v.array(v.string()),
});

const Rehearsed = v.object({
  at: v.number(),
  /** Of the certificate whose renewal was rehearsed. */
  serial: v.string(),
  /** Rehearsals in a row in which some check failed. */
  failures: v.number(),
  findings: v.array(
    v.object({
      check: v.string(),
      result: v.picklist(['warning', 'failed']),
      ...Cause.entries,
      /** It concerns one of the `fallback` CAs. */
      fallback: v.optional(v.boolean()),
      /** The same check failed in the rehearsal before too. */
      confirmed: v.boolean(),
    }),
  ),
  /** Probes have come back over every address, so one that does not is no matter of NAT. */
  reachedItself: v.boolean(),
});

export type Watched = v.InferOutput<typeof Watched>;
export type Rehearsed = v.InferOutput<typeof Rehearsed>;

export interface Observed {
  watched?: Watched | undefined;
  rehearsed?: Rehearsed | undefined;
}

const get = (store: Store, collection: string, { name }: CertSettings): Promise<unknown> =>
  store.get(collection, name).catch(() => undefined);

export async function readWatched(store: Store, cert: CertSettings) {
  const record = await get(store, 'watched', cert);
  return v.is(Watched, record) && record.settings === digestOf(cert.verify) ? record : undefined;
}

export function saveWatched(store: Store, cert: CertSettings, found: Omit<Watched, 'settings'>) {
  return store.put('watched', cert.name, { ...found, settings: digestOf(cert.verify) });
}

export async function readRehearsed(store: Store, cert: CertSettings) {
  const record = await get(store, 'rehearsed', cert);
  return v.is(Rehearsed, record) ? record : undefined;
}

export function saveRehearsed(store: Store, cert: CertSettings, found: Rehearsed) {
  return store.put('rehearsed', cert.name, found);
}

/** Reads nothing for a certificate without `verify` or `rehearse`. */
export async function readObserved(store: Store, cert: CertSettings): Promise<Observed> {
  return {
    ...(cert.verify.length > 0 && { watched: await readWatched(store, cert) }),
    ...(cert.rehearse && { rehearsed: await readRehearsed(store, cert) }),
  };
}
