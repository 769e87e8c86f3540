// What is known about each CA, for all of its certificates. It is one small record, so that a run
// reads it once however many certificates there are.
import * as v from 'valibot';
import { StoredError } from './records.js';
import { unlessCorrupt, type Store } from './store.js';

export const CAS = ['cas', 'all'] as const;

const CaHold = v.object({
  scope: v.picklist(['certificate', 'names', 'name', 'domain', 'account', 'ca']),
  /** The EAB identity, or '' for none. Absent if the hold binds every account. */
  account: v.optional(v.string()),
  /** The name, the registered domain, or the digest of the names. */
  subject: v.optional(v.string()),
  /** The limit's published name, or the digest of what the CA said. */
  limit: v.string(),
  /** When the next order may go. */
  until: v.number(),
  /** Of a token bucket: each order that goes moves `until` on by `refill`. */
  bucket: v.optional(v.object({ size: v.number(), refill: v.number() })),
  error: StoredError,
});

const CaRecord = v.object({
  holds: v.array(CaHold),
  /** An order has met an outage, and none has succeeded since. */
  down: v.optional(v.boolean()),
  /** When an order first succeeded after the last outage. */
  backAt: v.optional(v.number()),
});

/** By directory URL. */
export const CaRecords = v.record(v.string(), CaRecord);

export type CaHold = v.InferOutput<typeof CaHold>;
export type CaRecord = v.InferOutput<typeof CaRecord>;
export type CaRecords = v.InferOutput<typeof CaRecords>;

/** A damaged record counts as none: the CA says it all again. */
export async function readCaRecords(store: Store): Promise<CaRecords> {
  const parsed = v.safeParse(CaRecords, await unlessCorrupt(store.get(...CAS)));
  return parsed.success ? parsed.output : {};
}
