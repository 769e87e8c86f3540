// Debian has no sops. Where micromamba is installed, conda-forge's build goes into the cache.
import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE, UNPACKED_BIN } from './debian.js';

const TIMEOUT_MS = 300_000;

/** Never throws: without sops, the tests that need it skip. */
export function fetchSops() {
  const prefix = join(CACHE, 'conda/sops');
  const link = join(UNPACKED_BIN, 'sops');
  const args = ['create', '-q', '-y', '-p', prefix, '--override-channels', '-c', 'conda-forge'];
  try {
    for (const path of [prefix, link]) rmSync(path, { recursive: true, force: true });
    mkdirSync(UNPACKED_BIN, { recursive: true });
    execFileSync('micromamba', [...args, 'go-sops'], {
      // Its downloads stay in the cache too.
      env: { ...process.env, MAMBA_ROOT_PREFIX: join(CACHE, 'conda/root') },
      encoding: 'utf8',
      stdio: 'pipe',
      timeout: TIMEOUT_MS,
    });
    symlinkSync(join(prefix, 'bin/sops'), link);
  } catch (error) {
    const reason =
      error.code === 'ENOENT' ? 'put it or micromamba on PATH' : error.stderr || error.message;
    console.error(`Going on without sops: ${reason.trim()}`);
  }
}
