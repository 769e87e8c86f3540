import { spawn, type ChildProcess } from 'node:child_process';
import { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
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

/** From SIGTERM to SIGKILL. It must fit well inside the time that a daemon takes to stop. */
const TERM_GRACE_MS = 4000;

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

/** False if no process of its group is left. */
function signalGroup(child: ChildProcess, signal: NodeJS.Signals | 0): boolean {
  try {
    return child.pid !== undefined && process.kill(-child.pid, signal);
  } catch {
    return signal !== 0 && child.kill(signal);
  }
}

/** SIGTERM, time for a trap to run, and then SIGKILL. */
async function terminate(child: ChildProcess): Promise<void> {
  const deadline = performance.now() + TERM_GRACE_MS;
  signalGroup(child, 'SIGTERM');
  // One that exits by itself has handled the signal, and may have started a service on the way.
  while (child.exitCode === null && signalGroup(child, 0)) {
    if (performance.now() >= deadline) return void signalGroup(child, 'SIGKILL');
    await delay(20);
  }
}

async function awaitExit(child: ChildProcess, program: string, options: ProgramOptions) {
  const { signal, timeoutMs } = options;
  let ending: Promise<void> | undefined;
  const end = (): void => {
    if (child.exitCode === null && child.signalCode === null) ending ??= terminate(child);
  };
  let timer = setTimeout(end, Math.min(timeoutMs, 2 ** 31 - 1));
  signal?.addEventListener('abort', end);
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
    if (ending) await ending;
    if (ending || status === null) signal?.throwIfAborted();
    if (!ending) return status ?? 128;
    const message = `${printable(program)} did not finish in ${formatDuration(timeoutMs)}`;
    throw new CertkeepError('program-timeout', message, { hint: 'Try running it by hand.' });
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', end);
    // Closing the pipes would kill a daemon that still writes to them, so only let go of them.
    for (const pipe of [child.stdout, child.stderr]) {
      if (pipe instanceof Socket) pipe.unref();
    }
  }
}

/**
 * Runs a program with no shell, and resolves whatever its exit status. On timeout or abort its
 * whole process group is ended, and the promise rejects.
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
