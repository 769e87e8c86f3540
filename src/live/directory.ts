import * as fs from 'node:fs';
import { join } from 'node:path';
import { CertkeepError, errnoOf, printable } from '../system/errors.js';

const { O_RDONLY, O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
const HAS_PROC = process.platform === 'linux' && fs.existsSync('/proc/self/fd');
/** Linux's O_PATH, which Node does not name: it holds a directory that we may enter but not list. */
const O_HOLD = process.platform === 'linux' ? 0o10000000 : O_RDONLY;
const MAX_FILE_BYTES = 2 * 1024 * 1024;
const MAX_LINKS = 40;

/** Where a walk has reached the target of a link that `uid` controls. */
interface LinkEnd {
  link: string;
  uid: number;
}

/**
 * A directory held open. Its owner may rename or replace anything on the way to it while we work,
 * so names are looked up through the descriptor where the system allows that.
 */
export class HeldDirectory {
  private constructor(
    readonly fd: number,
    readonly path: string,
  ) {}

  /** Refuses a link as the last part of `path`. */
  static open(path: string, via = path): HeldDirectory {
    try {
      return new HeldDirectory(fs.openSync(via, O_RDONLY | O_DIRECTORY | O_NOFOLLOW), path);
    } catch (error) {
      throw lstatIfExists(via)?.isSymbolicLink() ? unsafeLink(path) : error;
    }
  }

  /**
   * Walks an absolute path. A link that a less trusted user can have planted is followed only to a
   * directory of that user's own, and the directories made below it are given to them.
   */
  static walk(path: string, options: { create: boolean }): HeldDirectory {
    const steps: (string | LinkEnd)[] = path.split('/');
    let here = new HeldDirectory(fs.openSync('/', O_HOLD), '/');
    let passed: LinkEnd | undefined;
    try {
      for (let step = steps.shift(), links = 0; step !== undefined; step = steps.shift()) {
        if (typeof step !== 'string') {
          if (here.stat().uid !== step.uid) throw unsafeLink(step.link);
          passed = step;
          continue;
        }
        if (step === '') continue;
        const isInLink = steps.some((later) => typeof later !== 'string');
        if (step === '..' && passed && !isInLink) throw unsafeLink(passed.link);
        const stats = lstatIfExists(here.at(step));
        let [via, shown] = [here.at(step), join(here.path, step)];
        if (stats?.isSymbolicLink()) {
          if (++links > MAX_LINKS) throw unsafeLink(shown);
          const uid = [stats.uid, here.stat().uid].find((owner) => !isTrusted(owner));
          const target = fs.readlinkSync(via);
          // Its owner may have put another link there since.
          if (lstatIfExists(via)?.ino !== stats.ino) throw unsafeLink(shown);
          steps.unshift(...target.split('/'), ...(uid === undefined ? [] : [{ link: shown, uid }]));
          if (!target.startsWith('/')) continue;
          via = shown = '/';
        } else if (!stats && options.create && !isInLink) here.makePublicChild(step, passed?.uid);
        const next = new HeldDirectory(fs.openSync(via, O_HOLD | O_DIRECTORY | O_NOFOLLOW), shown);
        here.close();
        here = next;
      }
      return HeldDirectory.open(path, here.at('.'));
    } catch (error) {
      throw here.explain(error);
    } finally {
      here.close();
    }
  }

  at(name: string): string {
    return `${HAS_PROC ? `/proc/self/fd/${String(this.fd)}` : this.path}/${name}`;
  }

  child(name: string): HeldDirectory {
    return HeldDirectory.open(join(this.path, name), this.at(name));
  }

  /** False if something of that name was there already. */
  makeChild(name: string, mode: number): boolean {
    try {
      fs.mkdirSync(this.at(name), mode);
      return true;
    } catch (error) {
      if (errnoOf(error) === 'EEXIST') return false;
      throw error;
    }
  }

  private makePublicChild(name: string, uid: number | undefined): void {
    if (!this.makeChild(name, 0o755)) return;
    const child = this.child(name);
    try {
      // Its parent's owner may have put another directory there since.
      if (child.list().length > 0) return;
      fs.fchmodSync(child.fd, 0o755);
      if (uid !== undefined && process.geteuid?.() === 0) fs.fchownSync(child.fd, uid, -1);
    } finally {
      child.close();
    }
  }

  stat(): fs.Stats {
    return fs.fstatSync(this.fd);
  }

  list(): string[] {
    return fs.readdirSync(this.at('.'));
  }

  /** Undefined if the name is missing or no link. */
  linkTarget(name: string): string | undefined {
    return unlessAbsent(() => fs.readlinkSync(this.at(name)));
  }

  /** Undefined for anything but a regular file of a sane size; a FIFO does not block it. */
  read(name: string, follow = false): { data: Buffer; stats: fs.Stats } | undefined {
    const fd = unlessAbsent(() => this.openFile(name, follow));
    if (fd === undefined) return undefined;
    try {
      const stats = fs.fstatSync(fd);
      if (!stats.isFile() || stats.size > MAX_FILE_BYTES) return undefined;
      const data = Buffer.alloc(stats.size);
      return { data: data.subarray(0, fs.readSync(fd, data, 0, data.length, 0)), stats };
    } finally {
      fs.closeSync(fd);
    }
  }

  openFile(name: string, follow = false): number {
    return fs.openSync(this.at(name), O_RDONLY | O_NONBLOCK | (follow ? 0 : O_NOFOLLOW));
  }

  /** Puts the real path back into a system error's message. */
  explain(error: unknown): unknown {
    if (error instanceof Error && 'syscall' in error) {
      error.message = error.message.replaceAll(this.at(''), () => join(this.path, '/'));
    }
    return error;
  }

  /** Runs `work`, and closes the directory. */
  useSync<T>(work: (directory: HeldDirectory) => T): T {
    try {
      return work(this);
    } catch (error) {
      throw this.explain(error);
    } finally {
      this.close();
    }
  }

  async use<T>(work: (directory: HeldDirectory) => Promise<T>): Promise<T> {
    try {
      return await work(this);
    } catch (error) {
      throw this.explain(error);
    } finally {
      this.close();
    }
  }

  private close(): void {
    fs.closeSync(this.fd);
  }
}

export function isTrusted(uid: number): boolean {
  return uid === 0 || uid === process.geteuid?.();
}

export function lstatIfExists(path: string): fs.Stats | undefined {
  return fs.lstatSync(path, { throwIfNoEntry: false });
}

const ABSENT = new Set(['ENOENT', 'ENOTDIR', 'EINVAL', 'ELOOP', 'EMLINK', 'ENXIO', 'unsafe-link']);

/** Undefined if the thing is missing or of another kind. A lack of permission is still an error. */
export function unlessAbsent<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (ABSENT.has(errnoOf(error) ?? '')) return undefined;
    throw error;
  }
}

function unsafeLink(path: string): CertkeepError {
  return new CertkeepError(
    'unsafe-link',
    `${printable(path)} is a symbolic link that certkeep will not write through`,
    {
      hint: 'Put a real directory or a bind mount there, or configure the path that it points to.',
    },
  );
}
