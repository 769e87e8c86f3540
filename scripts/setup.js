// What a fresh clone needs before anything else. Imports nothing that is not part of Node.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** Runs a program in the checkout, and ends this process if it fails. */
export function run(program, args, options) {
  const { status, error } = spawnSync(program, args, { cwd: ROOT, stdio: 'inherit', ...options });
  if (error) console.error(`cannot run ${program}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

/** What makes npm install the locked packages of the project in `directory`. */
export function npmCiArguments(directory) {
  // An outer `npm install -g` or `npm pack --dry-run` passes its settings down to this npm.
  const local = [
    '--global=false',
    '--location=project',
    '--dry-run=false',
    `--prefix=${directory}`,
  ];
  const flags = [
    '--include=dev',
    '--ignore-scripts',
    '--prefer-offline',
    '--no-audit',
    '--no-fund',
  ];
  return ['ci', ...local, ...flags];
}

export function installDependencies() {
  if (existsSync(join(ROOT, 'node_modules/esbuild'))) return;
  // Standard output belongs to `npm pack`, whose callers read it.
  run('npm', npmCiArguments(ROOT), { stdio: ['ignore', 2, 2] });
}

export function build(...flags) {
  run(process.execPath, ['scripts/build.js', ...flags]);
}
