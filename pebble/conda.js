// Programs that Debian lacks. Where micromamba is installed, conda-forge's builds go into the cache.
import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE, UNPACKED_BIN } from './debian.js';

const TIMEOUT_MS = 300_000;

/** Never throws: what needs the program goes on without it. */
function fetchFromConda({ name, spec, program = name }) {
  const prefix = join(CACHE, 'conda', name);
  const link = join(UNPACKED_BIN, name);
  const args = ['create', '-q', '-y', '-p', prefix, '--override-channels', '-c', 'conda-forge'];
  try {
    for (const path of [prefix, link]) rmSync(path, { recursive: true, force: true });
    mkdirSync(UNPACKED_BIN, { recursive: true });
    execFileSync('micromamba', [...args, spec], {
      // Its downloads stay in the cache too.
      env: { ...process.env, MAMBA_ROOT_PREFIX: join(CACHE, 'conda/root') },
      encoding: 'utf8',
      stdio: 'pipe',
      timeout: TIMEOUT_MS,
    });
    symlinkSync(join(prefix, 'bin', program), link);
  } catch (error) {
    const reason =
      error.code === 'ENOENT' ? 'put it or micromamba on PATH' : error.stderr || error.message;
    console.error(`Going on without ${name}: ${reason.trim()}`);
  }
}

export const fetchSops = () => fetchFromConda({ name: 'sops', spec: 'go-sops' });

export const fetchVault = () => fetchFromConda({ name: 'vault', spec: 'vault' });

/** The benchmark's peer. The tests keep to the usual Caddy. */
export const fetchNewerCaddy = () =>
  fetchFromConda({ name: 'newer-caddy', spec: 'caddy=2.11', program: 'caddy' });
