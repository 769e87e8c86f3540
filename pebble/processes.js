import { spawn } from 'node:child_process';
import { chmodSync, closeSync, fstatSync, mkdtempSync, openSync, readSync, rmSync } from 'node:fs';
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

/** A file with no name. A pipe would fill up, and stop the server, while a test waits synchronously. */
function openLog() {
  const directory = serverDirectory('log');
  const fd = openSync(join(directory, 'output'), 'a+');
  removeDirectory(directory);
  let final;
  function read() {
    if (final !== undefined) return final;
    const { size } = fstatSync(fd);
    const tail = Buffer.alloc(Math.min(size, KEPT_OUTPUT));
    return tail.toString('utf8', 0, readSync(fd, tail, 0, tail.length, size - tail.length));
  }
  function close(lastWords = '') {
    final = read() + lastWords;
    closeSync(fd);
  }
  return { fd, read, close };
}

/**
 * Starts a program in the foreground and resolves once `ready(output)` is true.
 * Other options go to `spawn`. If the program ends first, the error carries what it printed.
 */
export async function startProcess(name, args, { ready, env, stopSignal, ...options }) {
  const program = findProgram(name);
  const log = openLog();
  const child = spawn(program.path, args, {
    stdio: ['ignore', log.fd, log.fd],
    env: { ...program.env, ...env },
    ...options,
  });
  running.add(child);
  const ended = new Promise((resolve) => child.once('exit', () => resolve()).on('error', resolve));
  void ended.then((error) => {
    running.delete(child);
    log.close(error?.message);
  });

  async function stop() {
    child.kill(stopSignal);
    const timer = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    await ended;
    clearTimeout(timer);
  }

  const deadline = Date.now() + START_TIMEOUT_MS;
  while (!(await ready(log.read()))) {
    if (!running.has(child) || Date.now() > deadline) {
      await stop();
      throw new Error(`${name} did not start:\n${log.read().slice(-4000)}`);
    }
    await sleep(20);
  }
  return { pid: child.pid, child, output: log.read, stop };
}
