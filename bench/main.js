import { cpus, loadavg, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { ROOT, run } from '../scripts/setup.js';
import { compare, COMPARISONS } from './compare.js';
import { startLab } from './lab.js';
import { idleDaemon, scale } from './scale.js';

const comparisons = Object.entries(COMPARISONS).map(([name, row]) => [
  name,
  (lab, options) => compare(row, lab, options),
]);
const ROWS = {
  ...Object.fromEntries(comparisons),
  scale,
  daemon: idleDaemon,
  store() {
    console.log('\n## A shared store\n');
    run(process.execPath, ['bench/store.js'], { cwd: ROOT });
  },
};
const USAGE = `Usage: npm run bench -- [ROW...] [--rounds N] [--all]
  ROW         ${Object.keys(ROWS).join(', ')}
  --rounds N  how often each client does each piece of work (3)
  --all       adds the peers that take minutes, and the store row`;

function readArguments() {
  try {
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: { rounds: { type: 'string', default: '3' }, all: { type: 'boolean' } },
    });
    const unknown = positionals.find((name) => !Object.hasOwn(ROWS, name));
    if (unknown) throw new Error(`There is no row "${unknown}".`);
    if (!/^[1-9]\d*$/.test(values.rounds)) throw new Error('--rounds takes a number from 1 up.');
    const usual = Object.keys(ROWS).filter((name) => values.all || name !== 'store');
    const names = positionals.length > 0 ? positionals : usual;
    return { names, rounds: Number(values.rounds), all: values.all };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    return process.exit(2);
  }
}

const options = readArguments();
if (process.platform !== 'linux') {
  console.error('The benchmark reads CPU time and memory from /proc, so it needs Linux.');
  process.exit(2);
}
// A large file here slows each start of Node, and a proxy has no part in loopback traffic.
for (const name of Object.keys(process.env)) {
  if (/^(NODE_EXTRA_CA_CERTS|NODE_OPTIONS|\w+_proxy)$/i.test(name)) delete process.env[name];
}
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

const memory = `${(totalmem() / 2 ** 30).toFixed(0)} GB`;
console.log(`${cpus().length} × ${cpus()[0].model}, ${memory}, Node ${process.version}`);
console.log(`Load average before the run: ${loadavg()[0].toFixed(2)}`);
const lab = await startLab();
try {
  for (const name of options.names) await ROWS[name](lab, options);
} finally {
  await lab.stop();
}
