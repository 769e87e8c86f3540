import { cpus, loadavg, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { whyNoRelease } from '../test/release/build.js';
import { bulk } from './bulk.js';
import { compare, COMPARISONS } from './compare.js';
import { startLab } from './lab.js';
import { daemon, renewing, scale } from './scale.js';
import { store } from './store.js';

const comparisons = Object.entries(COMPARISONS).map(([name, row]) => [
  name,
  (lab, options) => compare(row, lab, options),
]);
const ROWS = { ...Object.fromEntries(comparisons), bulk, scale, daemon, renewing, store };
const SLOW_ROWS = ['renewing', 'store'];
const USAGE = `Usage: npm run bench -- [ROW...] [--rounds N] [--size N]... [--idle SECONDS] [--all]
  ROW             ${Object.keys(ROWS).join(', ')}
  --rounds N      how often each client does each piece of work (3)
  --size N        how many certificates; bulk, scale and daemon take it more than once
  --idle SECONDS  how long an idle daemon is watched (60)
  --all           adds the peers that take minutes, and the rows ${SLOW_ROWS.join(' and ')}`;

function wholeNumber(flag, text) {
  if (!/^[1-9]\d*$/.test(text)) throw new Error(`--${flag} takes a number from 1 up.`);
  return Number(text);
}

function readArguments() {
  try {
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: {
        rounds: { type: 'string', default: '3' },
        size: { type: 'string', multiple: true },
        idle: { type: 'string', default: '60' },
        all: { type: 'boolean' },
      },
    });
    const unknown = positionals.find((name) => !Object.hasOwn(ROWS, name));
    if (unknown) throw new Error(`There is no row "${unknown}".`);
    const usual = Object.keys(ROWS).filter((name) => values.all || !SLOW_ROWS.includes(name));
    return {
      names: positionals.length > 0 ? positionals : usual,
      rounds: wholeNumber('rounds', values.rounds),
      sizes: values.size?.map((text) => wholeNumber('size', text)).sort((a, b) => a - b),
      idleSeconds: wholeNumber('idle', values.idle),
      all: values.all,
    };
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
if (whyNoRelease()) console.log(`The released version is left out: ${whyNoRelease()}.`);
const lab = await startLab();
try {
  for (const name of options.names) await ROWS[name](lab, options);
} finally {
  await lab.stop();
}
