// Builds the released version from git history, for the tests and the benchmark that run beside it.
import { execFileSync, spawnSync } from 'node:child_process';
import { chmodSync, existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE } from '../../pebble/debian.js';
import { ROOT, npmCiArguments } from '../../scripts/setup.js';

export const RELEASE = 'a5c8384';

const STEP_TIMEOUT_MS = 600_000;

/** Its build holds bytecode, which only the same Node accepts. */
const DIRECTORY = join(CACHE, 'releases', `${RELEASE}-node-${process.versions.node}`);

/** Why the release cannot be built in this checkout, if it cannot. */
export function whyNoRelease() {
  const { status } = spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: ROOT });
  return status === 0 ? undefined : `git cannot find commit ${RELEASE} in this checkout's history`;
}

function buildIn(work) {
  const run = (program, args, cwd = work) =>
    execFileSync(program, args, { cwd, encoding: 'utf8', stdio: 'pipe', timeout: STEP_TIMEOUT_MS });
  const archive = join(work, 'source.tar');
  run('git', ['archive', '--output', archive, RELEASE], ROOT);
  run('tar', ['-x', '--no-same-owner', '-f', archive]);
  // From its own lock file, so that today's packages play no part.
  run('npm', npmCiArguments(work));
  run(process.execPath, ['scripts/build.js', '--release']);
  for (const path of [archive, join(work, 'node_modules')]) rmSync(path, { recursive: true });
  chmodSync(work, 0o755);
}

/**
 * Builds the release unless the cache has it. `root` holds its sources and `dist/`, and `command`
 * is what `spawnCertkeep` takes.
 */
export function buildRelease() {
  if (!existsSync(DIRECTORY)) {
    const reason = whyNoRelease();
    if (reason) throw new Error(reason);
    console.error(`Building commit ${RELEASE} into ${DIRECTORY}`);
    mkdirSync(join(DIRECTORY, '..'), { recursive: true });
    const work = mkdtempSync(`${DIRECTORY}.`);
    try {
      buildIn(work);
      renameSync(work, DIRECTORY);
    } catch (error) {
      // Another process may have finished first.
      if (!existsSync(DIRECTORY)) throw error;
    } finally {
      rmSync(work, { recursive: true, force: true });
    }
  }
  return { root: DIRECTORY, command: [process.execPath, join(DIRECTORY, 'dist/certkeep.cjs')] };
}
