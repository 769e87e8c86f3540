// Which pair a certificate's services were last given. A restored state directory agrees with
// itself, so this is noted outside it too, where it lasts as long as the services do: until reboot.
import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { CertSettings } from '../config/settings.js';
import { digestOf } from '../state/digests.js';
import type { HostRecord } from '../state/records.js';

const HISTORY = 8;

/** What could not be noted on disk. A daemon can still go by it. */
const unwritten = new Map<string, string>();

export function hasHooks({ postRun, reloadServices, copies, verify }: CertSettings): boolean {
  return postRun !== undefined || reloadServices.length + copies.length + verify.length > 0;
}

/** Throws if another user could write there. */
function notePath(cert: CertSettings, { create }: { create: boolean }): string {
  const uid = process.geteuid?.() ?? 0;
  const own = uid === 0 ? '/var/run/certkeep-given' : join(tmpdir(), `certkeep-given-${uid}`);
  const directory = process.env.CERTKEEP_RUN_DIR ?? own;
  if (create) fs.mkdirSync(directory, { recursive: true, mode: 0o700 });
  const stats = fs.lstatSync(directory);
  if (!stats.isDirectory() || stats.uid !== uid || stats.mode & 0o022) throw new Error('not ours');
  return join(directory, digestOf(cert.directory));
}

function readNote(cert: CertSettings): string | undefined {
  try {
    return unwritten.get(cert.directory) ?? fs.readlinkSync(notePath(cert, { create: false }));
  } catch {
    return undefined;
  }
}

/** The text of a link, which takes no page of memory as a file there would. */
function writeNote(cert: CertSettings, handover: string): void {
  try {
    const path = notePath(cert, { create: true });
    fs.rmSync(path, { force: true });
    fs.symlinkSync(handover, path);
    unwritten.delete(cert.directory);
  } catch {
    unwritten.set(cert.directory, handover);
  }
}

/**
 * Has `save` record that the pair with this fingerprint is owed to the services, and notes it. An
 * entry of `given` is a fingerprint and an id, because one pair can be handed over twice.
 */
export async function handOver(
  cert: CertSettings,
  fingerprint: string,
  {
    given = [],
    save,
  }: { given: string[] | undefined; save: (given: string[]) => Promise<unknown> },
): Promise<void> {
  const handover = `${fingerprint} ${randomUUID()}`;
  await save([...new Set([handover, readNote(cert) ?? handover, ...given])].slice(0, HISTORY));
  writeNote(cert, handover);
}

/** Before a placeholder goes live: a service may read it, so a pair that comes back is new again. */
export function notePlaceholder(cert: CertSettings): void {
  if (readNote(cert) !== undefined) writeNote(cert, `placeholder ${randomUUID()}`);
}

/** Whether the live pair has changed in a way that no hook knows of. If not, it is noted as given. */
export function isNewToServices(
  cert: CertSettings,
  host: HostRecord,
  fingerprint: string,
): boolean {
  if (!hasHooks(cert)) return false;
  const given = host.given ?? [fingerprint];
  const [latest = fingerprint] = given;
  // While a pair waits to be installed, its hooks are on record and the old one is live.
  if (!latest.startsWith(fingerprint)) return !host.pending?.newPair;
  const noted = readNote(cert);
  if (noted === latest) return false;
  // The record is older than that handover. Even if it was of this pair, its hooks may have failed.
  if (noted !== undefined && !given.includes(noted)) return true;
  writeNote(cert, latest);
  return false;
}
