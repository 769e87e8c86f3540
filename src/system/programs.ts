import { spawn, type ChildProcess } from 'node:child_process';
import { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { CertkeepError, errnoOf, printable } from './errors.js';
import { formatDuration } from './time.js';

export interface ProgramOptions {
  cwd?: string | undefined;
  env?: NodeJS.ProcessEnv | undefined;
  input?: string | Uint8Array | undefined;
  timeoutMs: number;
  signal?: AbortSignal | undefined;
  /** Open descriptors that the program gets as 3, 4, … */
  descriptors?: number[];
  /** Output past this is dropped. */
  maxBytes?: number;
}

export interface ProgramResult {
  /** 128 if a signal ended it. */
  status: number;
  stdout: string;
  stderr: string;
}

/** A program may leave a daemon behind that holds its pipes open for ever. */
const PIPE_GRACE_MS = 250;

/** Once the result is taken, what a daemon that the program left behind writes is dropped. */
function collect(stream: Readable | null, maxBytes: number): () => string {
  const chunks: Buffer[] = [];
  let total = 0;
  stream?.on('data', (chunk: Buffer) => {
    if (total < maxBytes) chunks.push(chunk);
    total += chunk.length;
  });
  return () => {
    total = Infinity;
    return Buffer.concat(chunks.splice(0)).toString();
  };
}

function startFailure(program: string, error: Error): CertkeepError {
  const missing = errnoOf(error) === 'ENOENT';
  const why = missing ? 'not found' : (errnoOf(error) ?? error.message);
  return new CertkeepError(
    missing ? 'program-missing' : 'program-failed',
    `cannot run ${printable(program)}: ${why}`,
    { hint: 'Check that it is installed, executable and on PATH.', cause: error },
  );
}

function killGroup(child: ChildProcess): void {
  try {
    if (child.pid !== undefined) process.kill(-child.pid, 'SIGKILL');
  } catch {
    child.kill('SIGKILL');
  }
}

async function awaitExit(child: ChildProcess, program: string, options: ProgramOptions) {
  const { signal, timeoutMs } = options;
  const deadline = { passed: false };
  const kill = (): void => {
    killGroup(child);
  };
  const expire = (): void => {
    deadline.passed = true;
    kill();
  };
  let timer = setTimeout(expire, Math.min(timeoutMs, 2 ** 31 - 1));
  signal?.addEventListener('abort', kill);
  try {
    const status = await new Promise<number | null>((resolve, reject) => {
      child.on('error', (error) => {
        reject(startFailure(program, error));
      });
      child.on('close', resolve);
      child.on('exit', (code) => {
        clearTimeout(timer);
        timer = setTimeout(() => setImmediate(resolve, code), PIPE_GRACE_MS);
      });
    });
    if (status === null) signal?.throwIfAborted();
    if (status === null && deadline.passed) {
      const message = `${printable(program)} did not finish in ${formatDuration(timeoutMs)}`;
      throw new CertkeepError('program-timeout', message, { hint: 'Try running it by hand.' });
    }
    return status ?? 128;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', kill);
    // Closing the pipes would kill a daemon that still writes to them, so only let go of them.
    for (const pipe of [child.stdout, child.stderr]) {
      if (pipe instanceof Socket) pipe.unref();
    }
  }
}

/**
 * Runs a program with no shell, and resolves whatever its exit status. On timeout or abort its
 * whole process group is killed, and the promise rejects.
 */
export async function runProgram(argv: string[], options: ProgramOptions): Promise<ProgramResult> {
  const [program = '', ...args] = argv;
  const { signal, descriptors = [], maxBytes = 2 ** 24 + 1 } = options;
  signal?.throwIfAborted();
  const child = spawn(program, args, {
    cwd: options.cwd,
    env: options.env,
    detached: true,
    stdio: [options.input === undefined ? 'ignore' : 'pipe', 'pipe', 'pipe', ...descriptors],
  });
  const stdout = collect(child.stdout, maxBytes);
  const stderr = collect(child.stderr, 64 * 1024);
  child.stdin?.on('error', () => undefined).end(options.input);
  const status = await awaitExit(child, program, options);
  return { status, stdout: stdout(), stderr: stderr() };
}

/** "exit status 1: its last words" */
export function failureOf({ status, stdout, stderr }: ProgramResult): string {
  const words = printable((stderr.trim() || stdout.trim()).slice(-400));
  return `exit status ${String(status)}${words ? `: ${words}` : ''}`;
}
