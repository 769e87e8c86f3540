import { createHash, randomBytes } from 'node:crypto';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { readdir, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { CertkeepError, errnoOf, printable, UsageError } from '../system/errors.js';
import { ifExists, removeLeftovers, syncDirectory, writeFileAtomic } from '../system/files.js';
import { lockFile, tryLockFile } from './flock.js';
import type { Lock, Store } from './store.js';

const FORMAT_VERSION = 1;

/** Large folders in which no temporary file is ever made. */
const NEVER_REPLACED = ['locks', 'facts'];

/** This host's own records and locks. */
export interface FileStore extends Store {
  pathOf(collection: string, id: string): string;
  /** Like `put`, for what can be learned again: neither atomic nor durable. */
  cache(collection: string, id: string, value: unknown): Promise<void>;
  /** Removes what killed writes have left. Never throws. */
  sweep(): void;
  /** Undefined if another has the lock. */
  tryLock(collection: string, id: string, signal: AbortSignal): Promise<Lock | undefined>;
}

/** Reading is synchronous: for thousands of small files that is several times faster. */
function readText(path: string): string | undefined {
  return existsSync(path) ? readFileSync(path, 'utf8') : undefined;
}

/** An id too long for a file name is hashed, and `list` then gives the hashed form, which also works. */
function fileNameOf(id: string): string {
  const name = encodeURIComponent(id).replace(/^\./, '%2E');
  return name.length <= 240 ? name : createHash('sha256').update(id).digest('hex');
}

/** Refuses a state directory that a later certkeep wrote, before anything in it is touched. */
export function checkStateVersion(stateDir: string): void {
  const path = join(stateDir, '.certkeep', 'version');
  const text = readText(path)?.trim();
  if (text === undefined || text === String(FORMAT_VERSION)) return;
  throw new UsageError(
    'state-too-new',
    `${path} names format "${printable(text, 20)}", and this certkeep reads format ${String(FORMAT_VERSION)}`,
    { hint: 'Upgrade certkeep, or use another stateDir.' },
  );
}

/** Records that a user may not reach read as absent, which lets a service's own user `wait`. */
export function checkRecordsReadable(stateDir: string): void {
  const root = join(stateDir, '.certkeep');
  try {
    statSync(join(root, 'version'));
  } catch (cause) {
    if (errnoOf(cause) !== 'EACCES') return;
    const message = `cannot read ${root}, so errors, revocations and pending hooks are unknown`;
    const hint = 'Run certkeep as the user who owns that directory, with sudo if that is root.';
    throw new CertkeepError('permission-denied', message, { hint, cause });
  }
}

async function makeDirectory(path: string, mode: number): Promise<void> {
  if (existsSync(path)) return;
  await makeDirectory(dirname(path), 0o755);
  mkdirSync(path, { mode, recursive: true });
  chmodSync(path, mode);
  await syncDirectory(dirname(path));
}

function keepPrivate(root: string): void {
  const { uid, mode } = statSync(root);
  // What root wrote here would be closed to the certkeep that runs as that user, and stop it.
  if (uid !== 0 && process.geteuid?.() === 0) {
    throw new CertkeepError(
      'state-not-ours',
      `${root} belongs to the user with id ${String(uid)}`,
      {
        hint: 'Run certkeep as that user. If root is to run it from now on, give root that directory.',
      },
    );
  }
  // A recursive chmod that was meant for the certificates must not leave the account keys open.
  if (mode & 0o077) chmodSync(root, 0o700);
}

async function createFolder(root: string, folder: string): Promise<void> {
  const version = join(root, 'version');
  if (!existsSync(version)) {
    await makeDirectory(root, 0o700);
    await writeFileAtomic(version, `${String(FORMAT_VERSION)}\n`, { mode: 0o600 });
  }
  keepPrivate(root);
  await makeDirectory(join(root, folder), 0o700);
}

function readRecord(path: string): unknown {
  const text = readText(path);
  try {
    return text === undefined ? undefined : JSON.parse(text);
  } catch {
    throw new CertkeepError('record-corrupt', `${path} is not valid JSON`, {
      hint: 'Restore it from a backup, or delete it.',
    });
  }
}

/** A record that cannot be read may still hold the only copy of a key. */
async function keepIfDamaged(path: string): Promise<void> {
  const text = readText(path);
  if (!text?.includes('PRIVATE KEY')) return;
  try {
    JSON.parse(text);
  } catch {
    const kept = join(dirname(path), `damaged-${randomBytes(4).toString('hex')}`);
    await writeFileAtomic(kept, text, { mode: 0o600 });
  }
}

function sweep(root: string): void {
  try {
    const folders = readdirSync(root, { withFileTypes: true }).filter(
      (entry) => entry.isDirectory() && !NEVER_REPLACED.includes(entry.name),
    );
    for (const name of ['.', ...folders.map((entry) => entry.name)])
      removeLeftovers(join(root, name));
  } catch {
    // A disk that allows no removal fails the first write, with an error of its own.
  }
}

async function listRecords(folder: string): Promise<string[]> {
  return ((await ifExists(readdir(folder))) ?? [])
    .filter((name) => name.endsWith('.json'))
    .map((name) => decodeURIComponent(name.slice(0, -'.json'.length)));
}

/** One JSON file per record, under `<stateDir>/.certkeep`. Nothing is written until a put or lock. */
export function openFileStore(stateDir: string): FileStore {
  const creations = new Map<string, Promise<void>>();
  let checkedRoot: string | undefined;

  /** The only way to the files, so that none is touched before the format is known. */
  function root(): string {
    if (checkedRoot === undefined) checkStateVersion(stateDir);
    return (checkedRoot ??= join(stateDir, '.certkeep'));
  }
  const pathOf = (collection: string, id: string): string =>
    `${root()}/${collection}/${fileNameOf(id)}.json`;

  /** Callers that come together wait for one creation, and so none goes on before it is durable. */
  function prepare(folder: string): Promise<void> {
    const creation =
      creations.get(folder) ?? createFolder(root(), folder).finally(() => creations.delete(folder));
    creations.set(folder, creation);
    return creation;
  }

  async function lockPathOf(collection: string, id: string): Promise<string> {
    await prepare('locks');
    return join(root(), 'locks', fileNameOf(`${collection}.${id}`));
  }

  return {
    pathOf,
    sweep: () => sweep(root()),
    get: (collection, id) => Promise.resolve().then(() => readRecord(pathOf(collection, id))),
    async put(collection, id, value) {
      await prepare(collection);
      await keepIfDamaged(pathOf(collection, id));
      const text = `${JSON.stringify(value, null, 2)}\n`;
      await writeFileAtomic(pathOf(collection, id), text, { mode: 0o600 });
    },
    async cache(collection, id, value) {
      await prepare(collection);
      writeFileSync(pathOf(collection, id), JSON.stringify(value), { mode: 0o600 });
    },
    async delete(collection, id) {
      await rm(pathOf(collection, id), { force: true });
      await ifExists(syncDirectory(join(root(), collection)));
    },
    list: async (collection) => listRecords(join(root(), collection)),
    lock: async (collection, id, signal) => lockFile(await lockPathOf(collection, id), signal),
    tryLock: async (collection, id, signal) =>
      tryLockFile(await lockPathOf(collection, id), signal),
    close: () => Promise.resolve(),
  };
}
