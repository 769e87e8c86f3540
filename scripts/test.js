// `npm test`: sets a fresh clone up, then runs vitest with the given arguments.
import { delimiter } from 'node:path';
import { whyNoBoot } from '../pebble/boot.js';
import { fetchSops, fetchVault } from '../pebble/conda.js';
import { debianRoot } from '../pebble/debian-root.js';
import { UNPACKED_BIN } from '../pebble/debian.js';
import { fetchAcmeSh, fetchNewerPebble } from '../pebble/newer.js';
import { ensurePrograms, locate } from '../pebble/programs.js';
import { buildRelease, whyNoRelease } from '../test/release/build.js';
import { build, installDependencies, run } from './setup.js';

installDependencies();
build();
try {
  // Up front, so that no test spends its time limit on a download.
  ensurePrograms();
} catch (error) {
  console.error(`${error.message}\nThe tests that need a missing program will fail.\n`);
}
if (!locate('sops')) fetchSops();
if (!locate('vault')) fetchVault();
if (!locate('newer-pebble')) fetchNewerPebble();
fetchAcmeSh();
try {
  if (!whyNoRelease()) buildRelease();
} catch (error) {
  console.error(`${error.message}\nThe tests that need the released version will fail.\n`);
}
try {
  if (!whyNoBoot()) debianRoot();
} catch (error) {
  console.error(`${error.message}\nThe tests that boot systemd will fail.\n`);
}

const env = { ...process.env, PATH: process.env.PATH + delimiter + UNPACKED_BIN };
run(process.execPath, ['node_modules/vitest/vitest.mjs', 'run', ...process.argv.slice(2)], { env });
