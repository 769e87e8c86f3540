import { spawn } from 'node:child_process';
import { chmodSync, mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = join(ROOT, 'dist/certkeep.cjs');

/**
 * Starts the built CLI. The child also has `output` (`{stdout, stderr}` so far) and `done`, which
 * resolves to `{status, signal, stdout, stderr}`. `env` adds to the environment, and `prefix` is a
 * command to run certkeep under. `command` names another copy of certkeep.
 */
export function spawnCertkeep(args, settings = {}) {
  const { env, input, prefix = [], command = [process.execPath, CLI], ...options } = settings;
  const [program, ...rest] = [...prefix, ...command, ...args];
  const child = spawn(program, rest, { env: { ...process.env, ...env }, ...options });
  child.stdin.on('error', () => {}).end(input);
  child.output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => (child.output[stream] += text));
  }
  const kill = () => child.kill('SIGKILL');
  process.once('exit', kill);
  child.done = new Promise((resolve, reject) => {
    child.once('error', reject).once('close', (status, signal) => {
      process.off('exit', kill);
      resolve({ status, signal, ...child.output });
    });
  });
  return child;
}

/** Runs the built CLI to its end. */
export function certkeep(args, options) {
  return spawnCertkeep(args, options).done;
}

/** A directory that other users can enter. It is removed when the whole run ends. */
export function tempDir() {
  const directory = mkdtempSync(join(tmpdir(), 'certkeep-'));
  chmodSync(directory, 0o755);
  return directory;
}

/** Writes `directory/certs.yaml`, with the state in `directory/state` unless told otherwise. */
export function writeConfig(directory, config) {
  const path = join(directory, 'certs.yaml');
  const whole = { stateDir: join(directory, 'state'), ...config };
  writeFileSync(path, stringify(whole, { aliasDuplicateObjects: false }));
  return path;
}

/** Calls `check` until it neither throws nor returns `false`, and resolves to what it returned. */
export async function eventually(check, { timeoutMs = 60_000, intervalMs = 50 } = {}) {
  const deadline = Date.now() + timeoutMs;
  for (;;) {
    try {
      const result = await check();
      if (result !== false) return result;
      throw new Error(`still false after ${timeoutMs} ms: ${check}`);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(intervalMs);
  }
}
