// `npm run demo`: a webroot and a wildcard certificate from a local Pebble, checked against BIND.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { join, relative } from 'node:path';
import { ROOT, build, installDependencies } from '../scripts/setup.js';
import { startLab } from './lab.js';
import { ensurePrograms } from './programs.js';

const directory = join(ROOT, '.cache/demo');

async function certkeep(configFile, command, remark) {
  console.log(`\n$ certkeep ${command}    # ${remark}`);
  const args = [join(ROOT, 'dist/certkeep.cjs'), '-c', configFile, command];
  // The servers are on loopback, where no proxy could reach them.
  const env = { ...process.env, NO_PROXY: '127.0.0.1', no_proxy: '127.0.0.1' };
  const [status] = await once(spawn(process.execPath, args, { stdio: 'inherit', env }), 'exit');
  if (status !== 0) throw new Error(`certkeep ${command} failed`);
}

async function demonstrate() {
  ensurePrograms(['pebble', 'named']);
  rmSync(directory, { recursive: true, force: true });
  const { configFile, pebble, bind, stop } = await startLab(directory);
  try {
    console.log(`Pebble, a test CA, is at ${pebble.directoryUrl}, and BIND at ${bind.address}.`);
    console.log(`\n$ cat certs.yaml\n${readFileSync(configFile, 'utf8').trimEnd()}`);
    await certkeep(configFile, 'issue', 'one by HTTP-01, one by DNS-01');
    await certkeep(configFile, 'issue', 'again: nothing is due');
    await certkeep(configFile, 'status', 'from disk alone');
  } finally {
    await stop();
  }
  console.log(`\nThe servers are stopped. The files are in ${relative('.', directory)}/state.`);
}

// Leaving through exit() stops the servers too.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));
installDependencies();
if (!process.argv.includes('--no-build')) build();
await demonstrate().catch((error) => {
  console.error(error.message);
  process.exit(1);
});
