import { constants, open } from 'node:fs/promises';
import { CertkeepError, errnoOf } from '../system/errors.js';
import { failureOf, runProgram } from '../system/programs.js';
import { poll } from '../system/retry.js';
import { HOUR } from '../system/time.js';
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

/**
 * flock(1) locks a descriptor that it shares with this process, and exits. The lock stays with
 * the descriptor, so the kernel drops it when this process ends, even by SIGKILL.
 */
export async function lockFile(path: string, signal: AbortSignal): Promise<Lock> {
  if (BSD.includes(process.platform)) return lockByOpening(path, signal);
  const file = await open(path, 'a', 0o600);
  try {
    const options = { descriptors: [file.fd], signal, timeoutMs: HOUR };
    const result = await runProgram(['flock', '-x', '3'], options);
    if (result.status !== 0) throw lockFailure(path, failureOf(result));
  } catch (error) {
    await file.close();
    throw error;
  }
  return { release: () => file.close() };
}
