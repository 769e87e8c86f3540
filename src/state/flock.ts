import { closeSync, constants, openSync } from 'node:fs';
import { atMost } from '../system/descriptors.js';
import { CertkeepError, errnoOf } from '../system/errors.js';
import { failureOf, runProgram } from '../system/programs.js';
import { createLimiter, poll } from '../system/retry.js';
import { HOUR } from '../system/time.js';
import type { Lock } from './store.js';

/** O_EXLOCK and O_NONBLOCK, on the systems whose open(2) can lock and that have no flock(1). */
const BSD_LOCK = 0x20 | 0x4;
const LOCKS_ON_OPEN = ['darwin', 'freebsd', 'openbsd', 'netbsd'].includes(process.platform);

/** The exit status of `flock -n` when another has the lock. */
const BUSY = 1;

const fewAtOnce = createLimiter(atMost(16));

function lockOf(fd: number): Lock {
  let open = true;
  const release = (): void => {
    if (open) closeSync(fd);
    open = false;
  };
  return { release: () => Promise.resolve().then(release) };
}

function cannotLock(path: string, why: string): CertkeepError {
  return new CertkeepError('lock-failed', `cannot lock ${path}: ${why}`, {
    hint: 'Look for another certkeep that hangs, and check that this file system has locks.',
  });
}

function lockByOpening(path: string): Lock | undefined {
  try {
    return lockOf(openSync(path, constants.O_RDWR | constants.O_CREAT | BSD_LOCK, 0o600));
  } catch (error) {
    if (errnoOf(error) === 'EAGAIN') return undefined;
    throw error;
  }
}

/**
 * flock(1) locks a descriptor that it shares with this process, and exits. The lock stays with
 * the descriptor, so the kernel drops it when this process ends, even by SIGKILL.
 */
async function flock(path: string, wait: boolean, signal: AbortSignal): Promise<Lock | undefined> {
  signal.throwIfAborted();
  const fd = openSync(path, 'a', 0o600);
  const options = { descriptors: [fd], env: { PATH: process.env.PATH }, signal, timeoutMs: HOUR };
  let lock: Lock | undefined;
  try {
    const result = await runProgram(['flock', wait ? '-x' : '-xn', '3'], options);
    if (result.status === 0) lock = lockOf(fd);
    else if (wait || result.status !== BUSY) throw cannotLock(path, failureOf(result));
    return lock;
  } finally {
    if (!lock) closeSync(fd);
  }
}

/** Undefined if another has the lock. */
export function tryLockFile(path: string, signal: AbortSignal): Promise<Lock | undefined> {
  return fewAtOnce(async () => (LOCKS_ON_OPEN ? lockByOpening(path) : flock(path, false, signal)));
}

export function lockFile(path: string, signal: AbortSignal): Promise<Lock> {
  const onTimeout = (): Error => cannotLock(path, 'it is still held');
  const take = () => (LOCKS_ON_OPEN ? lockByOpening(path) : flock(path, true, signal));
  return poll(take, { signal, timeoutMs: HOUR, onTimeout });
}
