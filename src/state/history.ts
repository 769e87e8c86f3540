// What has happened to each certificate on this host: a line of JSON for each event. It is for
// people, and nothing is decided by it, so it takes no lock and no fsync.
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import * as v from 'valibot';
import type { Context } from '../system/context.js';
import { messageOf, printable } from '../system/errors.js';
import { ifExists } from '../system/files.js';
import type { FileStore } from './files.js';

const COLLECTION = 'history';

/** A full file replaces the one before it, so a certificate has at most about twice this. */
const FILE_BYTES = 32 * 1024;

const Line = v.object({
  at: v.pipe(v.number(), v.minValue(0), v.maxValue(8.64e15)),
  cert: v.string(),
  event: v.picklist(['order', 'install', 'hooks', 'revocation', 'removal', 'error']),
  message: v.string(),
  code: v.optional(v.string()),
});

export type HistoryEntry = v.InferOutput<typeof Line>;
export type HistoryEvent = Omit<HistoryEntry, 'at' | 'cert'>;

const pathOf = (store: FileStore, name: string): string => `${store.pathOf(COLLECTION, name)}l`;

/** Never throws. */
export function noteHistory(store: FileStore, cert: string, event: HistoryEvent, context: Context) {
  try {
    const path = pathOf(store, cert);
    // A file of root's would be closed to the user whose state directory this is.
    if (fs.statSync(dirname(dirname(path))).uid !== process.geteuid?.()) return;
    fs.mkdirSync(dirname(path), { mode: 0o700, recursive: true });
    const size = fs.statSync(path, { throwIfNoEntry: false })?.size ?? 0;
    if (size >= FILE_BYTES) fs.renameSync(path, `${path}.1`);
    const entry = { at: context.clock.now(), cert, ...event, message: printable(event.message) };
    // The line break comes first, so that a line that a crash cut short spoils no other.
    fs.appendFileSync(path, `\n${JSON.stringify(entry)}`, { mode: 0o600 });
  } catch (error) {
    context.log.debug(`cannot write the history: ${messageOf(error)}`);
  }
}

/** 0 if it has no history, or none that can be reached. */
export function historyWrittenAt(store: FileStore, name: string): number {
  try {
    return fs.statSync(pathOf(store, name), { throwIfNoEntry: false })?.mtimeMs ?? 0;
  } catch {
    return 0;
  }
}

function entryOf(line: string): HistoryEntry | [] {
  try {
    return v.parse(Line, JSON.parse(line));
  } catch {
    return [];
  }
}

/** Oldest first, of one certificate or of all that have a history. Damaged lines are left out. */
export async function readHistory(store: FileStore, name?: string): Promise<HistoryEntry[]> {
  const folder = dirname(pathOf(store, 'any'));
  const inFolder = async (): Promise<string[]> => {
    const files = (await ifExists(fs.promises.readdir(folder))) ?? [];
    return [...new Set(files.map((file) => `${folder}/${file.replace(/\.1$/, '')}`))];
  };
  const entries: HistoryEntry[] = [];
  for (const path of name === undefined ? await inFolder() : [pathOf(store, name)]) {
    for (const file of [`${path}.1`, path]) {
      const text = (await ifExists(fs.promises.readFile(file, 'utf8'))) ?? '';
      entries.push(...text.split('\n').flatMap(entryOf));
    }
  }
  return entries.sort((a, b) => a.at - b.at);
}
