import { errnoOf } from '../system/errors.js';

/** A named lock. It ends with its holder's process, so none is ever stale. */
export interface Lock {
  release(): Promise<void>;
}

/** JSON records by collection and id. Whoever reads a record checks its shape. */
export interface Store {
  /** Undefined when there is none. Throws `record-corrupt` when it is not JSON. */
  get(collection: string, id: string): Promise<unknown>;
  /** Atomic and durable. A shared store refuses it if this record's lock was held and then lost. */
  put(collection: string, id: string, value: unknown): Promise<void>;
  delete(collection: string, id: string): Promise<void>;
  list(collection: string): Promise<string[]>;
  /** Waits for the record's lock, which also excludes other callers in this process. */
  lock(collection: string, id: string, signal: AbortSignal): Promise<Lock>;
  close(): Promise<void>;
}

export async function withLock<T>(lock: Lock | Promise<Lock>, work: () => Promise<T>): Promise<T> {
  const held = await lock;
  try {
    return await work();
  } finally {
    await held.release();
  }
}

/** The record, or `instead` if it is damaged. Any other error is thrown. */
export function unlessCorrupt(reading: Promise<unknown>, instead?: unknown): Promise<unknown> {
  return reading.catch((error: unknown) => {
    if (errnoOf(error) !== 'record-corrupt') throw error;
    return instead;
  });
}
