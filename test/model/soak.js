// `npm run soak -- [COUNT] [--seed N] [--jobs N]`: plays as many sequences as asked.
import { fork } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

/** Each lot has a seed and a process of its own, so that one can be played again alone. */
const LOT = 500;

function wholeNumber(name, text) {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  console.error(`The ${name} must be a whole number above 0, and is "${text}".`);
  process.exit(2);
}

async function playLot(seed, count) {
  const child = fork(fileURLToPath(import.meta.url), [String(count), '--seed', String(seed)]);
  let result = { played: 0, report: `Seed ${seed}: the process ended without a result.` };
  child.on('message', (message) => (result = message));
  await once(child, 'close');
  return result;
}

async function playAll({ seed, count, jobs }) {
  let [lots, played, broken] = [0, 0, 0];
  const work = async () => {
    while (lots * LOT < count) {
      const lot = lots++;
      const result = await playLot(seed + lot, Math.min(LOT, count - lot * LOT));
      played += result.played;
      if (result.report) broken++;
      console.log(result.report ?? `Seed ${seed + lot}: ${result.played} sequences held.`);
    }
  };
  await Promise.all(Array.from({ length: jobs }, work));
  console.log(`${played} sequences played, ${broken} broke a promise.`);
  process.exitCode = broken > 0 ? 1 : 0;
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seed: { type: 'string' }, jobs: { type: 'string' } },
});
const count = wholeNumber('count', positionals[0] ?? '2000');
const seed = wholeNumber('seed', values.seed ?? String(randomInt(1, 2 ** 30)));
const jobs = wholeNumber('number of jobs', values.jobs ?? String(availableParallelism()));

if (process.send) {
  const { search } = await import('./search.js');
  process.send(await search({ seed, count }), () => process.exit());
} else {
  await playAll({ seed, count, jobs });
}
