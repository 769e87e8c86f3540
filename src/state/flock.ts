import { close, openSync } from 'node:fs';
import { constants, open } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { promisify } from 'node:util';
import { CertkeepError, errnoOf } from '../system/errors.js';
import { failureOf, runProgram } from '../system/programs.js';
import { poll } from '../system/retry.js';
import { HOUR, MINUTE } from '../system/time.js';
import type { Lock } from './store.js';

/** O_EXLOCK and O_NONBLOCK, on the systems whose open(2) can lock and that have no flock(1). */
const BSD_LOCK = 0x20 | 0x4;
const BSD = ['darwin', 'freebsd', 'openbsd', 'netbsd'];

async function lockByOpening(path: string, signal: AbortSignal): Promise<Lock> {
  const flags = constants.O_RDWR | constants.O_CREAT | BSD_LOCK;
  const file = await poll(
    () =>
      open(path, flags, 0o600).catch((error: unknown) => {
        if (errnoOf(error) === 'EAGAIN') return undefined;
        throw error;
      }),
    { signal, timeoutMs: HOUR, onTimeout: () => lockFailure(path, 'it is still held') },
  );
  return { release: () => file.close() };
}

function lockFailure(path: string, why: string): CertkeepError {
  return new CertkeepError('lock-failed', `cannot lock ${path}: ${why}`, {
    hint: 'Look for another certkeep that hangs, and check that this file system has locks.',
  });
}

/** Starting a program stalls Node for milliseconds, so locks that are wanted together share one. */
const GROUP_SIZE = 10;
const TRY_EACH = 'for fd; do flock -xn "$fd" && echo "$fd"; done';
const FIRST_DESCRIPTOR = 3;

let gathering: { descriptors: number[]; taken: Promise<number[]> } | undefined;

/** Copying the whole environment is a good part of the cost. */
const pathAlone = (): NodeJS.ProcessEnv => ({ PATH: process.env.PATH });

/** Resolves with the descriptors that it has locked, and leaves any trouble to `waitForLock`. */
async function tryEach(descriptors: number[]): Promise<number[]> {
  await nextTurn();
  if (gathering?.descriptors === descriptors) gathering = undefined;
  if (descriptors.length === 1) return [];
  const numbers = descriptors.map((_, index) => String(FIRST_DESCRIPTOR + index));
  const options = { descriptors, env: pathAlone(), timeoutMs: MINUTE };
  const result = await runProgram(['sh', '-c', TRY_EACH, 'sh', ...numbers], options).catch(
    () => undefined,
  );
  const granted = result?.stdout.split('\n') ?? [];
  return descriptors.filter((_, index) => granted.includes(numbers[index] ?? ''));
}

async function tryWithOthers(fd: number): Promise<boolean> {
  if (!gathering || gathering.descriptors.length === GROUP_SIZE) {
    const descriptors: number[] = [];
    gathering = { descriptors, taken: tryEach(descriptors) };
  }
  gathering.descriptors.push(fd);
  return (await gathering.taken).includes(fd);
}

async function waitForLock(fd: number, path: string, signal: AbortSignal): Promise<void> {
  const options = { descriptors: [fd], env: pathAlone(), signal, timeoutMs: HOUR };
  const result = await runProgram(['flock', '-x', String(FIRST_DESCRIPTOR)], options);
  if (result.status !== 0) throw lockFailure(path, failureOf(result));
}

/**
 * flock(1) locks a descriptor that it shares with this process, and exits. The lock stays with
 * the descriptor, so the kernel drops it when this process ends, even by SIGKILL.
 */
export async function lockFile(path: string, signal: AbortSignal): Promise<Lock> {
  signal.throwIfAborted();
  if (BSD.includes(process.platform)) return lockByOpening(path, signal);
  const fd = openSync(path, 'a', 0o600);
  let closed: Promise<void> | undefined;
  const release = (): Promise<void> => (closed ??= promisify(close)(fd));
  try {
    if (!(await tryWithOthers(fd))) await waitForLock(fd, path, signal);
  } catch (error) {
    await release();
    throw error;
  }
  return { release };
}
