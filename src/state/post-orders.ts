// The record of a `postOrder` that is owed. It belongs to a pair of scripts, not to a certificate,
// so that it outlasts a change to the config.
import { closeSync, existsSync, fstatSync, openSync, readFileSync } from 'node:fs';
import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { digestOf } from './digests.js';
import type { FileStore } from './files.js';
import { StoredError } from './records.js';

export const POST_ORDERS = 'post-orders';

const OwedPostOrder = v.object({
  /** The certificate whose order began the run. */
  cert: v.optional(v.string()),
  script: v.optional(v.string()),
  timeoutSeconds: v.optional(v.number()),
  failure: v.optional(v.object({ count: v.number(), retryAt: v.number(), error: StoredError })),
});

export type OwedPostOrder = v.InferOutput<typeof OwedPostOrder>;

export function scriptsDigest({ preOrder, postOrder }: CertSettings): string {
  return digestOf(preOrder, postOrder);
}

/** A record that is damaged, or that root did not write, says only that something is owed. */
export function readPostOrder(host: FileStore, id: string): OwedPostOrder | undefined {
  const path = host.pathOf(POST_ORDERS, id);
  if (!existsSync(path)) return undefined;
  let fd: number | undefined;
  try {
    fd = openSync(path, 'r');
    // Whoever owns `stateDir` could swap the folder, and must not get a script run by root.
    if (process.geteuid?.() === 0 && fstatSync(fd).uid !== 0) return {};
    return v.parse(OwedPostOrder, JSON.parse(readFileSync(fd, 'utf8')));
  } catch {
    return existsSync(path) ? {} : undefined;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

export function postOrderOwedBy(cert: CertSettings, host: FileStore): OwedPostOrder | undefined {
  return cert.postOrder === undefined ? undefined : readPostOrder(host, scriptsDigest(cert));
}
