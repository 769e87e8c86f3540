import { spawn } from 'node:child_process';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { findProgram } from './programs.js';

const START_TIMEOUT_MS = 60_000;
const STOP_TIMEOUT_MS = 10_000;
const KEPT_OUTPUT = 1_000_000;

const running = new Set();
process.on('exit', () => running.forEach((child) => child.kill()));

/** A new directory that a server can still enter after it has dropped root. */
export function serverDirectory(name) {
  const directory = mkdtempSync(join(tmpdir(), `certkeep-${name}-`));
  chmodSync(directory, 0o755);
  return directory;
}

export function removeDirectory(directory) {
  rmSync(directory, { recursive: true, force: true, maxRetries: 3 });
}

/**
 * Starts a program in the foreground and resolves once `ready(output)` is true.
 * Other options go to `spawn`. If the program ends first, the error carries what it printed.
 */
export async function startProcess(name, args, { ready, env, stopSignal, ...options }) {
  const program = findProgram(name);
  const child = spawn(program.path, args, {
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { ...program.env, ...env },
    ...options,
  });
  let output = '';
  const record = (text) => (output = (output + text).slice(-KEPT_OUTPUT));
  child.stdout.on('data', record);
  child.stderr.on('data', record);
  running.add(child);
  const ended = new Promise((resolve) => child.once('exit', resolve).once('error', resolve));
  child.on('error', (error) => record(error.message));
  void ended.then(() => running.delete(child));

  async function stop() {
    child.kill(stopSignal);
    const timer = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    await ended;
    clearTimeout(timer);
  }

  const deadline = Date.now() + START_TIMEOUT_MS;
  while (!(await ready(output))) {
    if (!running.has(child) || Date.now() > deadline) {
      await stop();
      throw new Error(`${name} did not start:\n${output.slice(-4000)}`);
    }
    await sleep(20);
  }
  return { pid: child.pid, child, output: () => output, stop };
}
