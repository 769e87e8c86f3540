// `node pebble/serve.js DIRECTORY` keeps the demo's servers up until it is stopped.
import { rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { startLab } from './lab.js';

const directory = resolve(process.argv[2] ?? '.cache/lab');
// The config appears last, so its presence says that the servers are ready.
rmSync(join(directory, 'certs.yaml'), { force: true });
const lab = await startLab(directory);
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, lab.stop);
console.log(`Pebble and BIND are up. Try: certkeep -c ${lab.configFile} issue`);
