// Tries what a live directory needs of its file system, so that no order is spent to find out.
import * as fs from 'node:fs';
import { CertkeepError, errnoOf, printable } from '../system/errors.js';
import type { Ownership } from '../system/users.js';
import { lstatIfExists, type HeldDirectory } from './directory.js';
import { FILE_MODE, hasOwner } from './layout.js';

const [FILE, LINK, MOVED] = ['.probe', '.probe-link', '.probe-moved'];

/** How file systems say that they lack something. A full or read-only one has errors of its own. */
const LACKING = ['ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'EPERM', 'EINVAL', 'EIO'];

export function unsuitable(path: string, lack: string, cause?: unknown): CertkeepError {
  const message = `the file system of ${printable(path)} ${lack}`;
  const hint =
    'Put stateDir on a local file system, and use `copies` for files that must be there.';
  return new CertkeepError('file-system-unsuitable', message, { hint, cause });
}

export function describeAttributes({ mode, uid, gid }: fs.Stats): string {
  return `mode 0${(mode & 0o777).toString(8)}, uid ${uid} and gid ${gid}`;
}

function attempt(live: HeldDirectory, what: string, work: () => void): void {
  try {
    work();
  } catch (error) {
    const errno = errnoOf(error) ?? '';
    throw LACKING.includes(errno)
      ? unsuitable(live.path, `cannot ${what} (${errno})`, error)
      : error;
  }
}

function removeProbes(live: HeldDirectory): void {
  for (const name of [FILE, LINK, MOVED]) {
    if (lstatIfExists(live.at(name))) fs.unlinkSync(live.at(name));
  }
}

/** Throws for what cannot be done without. Returns what a file gets, if not its owner and mode. */
export function probe(live: HeldDirectory, ownership: Ownership): fs.Stats | undefined {
  removeProbes(live);
  const fd = fs.openSync(live.at(FILE), 'wx', 0o600);
  try {
    attempt(live, 'make symbolic links', () => fs.symlinkSync(FILE, live.at(LINK)));
    if (live.linkTarget(LINK) !== FILE) throw unsuitable(live.path, 'does not keep symbolic links');
    fs.symlinkSync(FILE, live.at(MOVED));
    attempt(live, 'rename over a link', () => fs.renameSync(live.at(LINK), live.at(MOVED)));
    attempt(live, "set a file's owner", () => fs.fchownSync(fd, ownership.uid, ownership.gid));
    attempt(live, "set a file's mode", () => fs.fchmodSync(fd, FILE_MODE));
    const stats = fs.fstatSync(fd);
    return hasOwner(stats, ownership) && (stats.mode & 0o777) === FILE_MODE ? undefined : stats;
  } finally {
    fs.closeSync(fd);
    removeProbes(live);
  }
}
