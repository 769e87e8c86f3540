// The rows with thousands of distinct certificates, beside the released version.
import { setTimeout as sleep } from 'node:timers/promises';
import { RELEASE, whyNoRelease } from '../test/release/build.js';
import { eventually } from '../test/support/cli.js';
import { openFleet } from './fleet.js';
import { cpuSeconds, formatMegabytes, formatSeconds, measure, median } from './measure.js';
import { printTable, printTarget, residentMegabytes, runToEnd, summarize } from './measure.js';
import { untilQuiet, withDaemon } from './measure.js';

const SIZES = [1000, 10_000];
const MEGABYTES_ALLOWED = { 1000: 90, 10_000: 160 };
const STARTED_MS = 8000;
const RENEWAL_SAMPLES = 4;
const REPORT_PEAK = `data:text/javascript,process.on('exit',()=>console.error(process.resourceUsage().maxRSS))`;
const [FIRST, LATER] = ['certkeep, first run', 'certkeep, later run'];

/** In this order, because a later run uses what the first one has cached. */
function runsOf(lab) {
  const released = whyNoRelease() ? [] : [{ name: RELEASE, build: lab.released() }];
  return [...released, { name: FIRST, build: lab.today }, { name: LATER, build: lab.today }];
}

async function runWithNothingDue(lab, { command: [node, script] }, { path }, count) {
  const args = ['--import', REPORT_PEAK, script, '-c', path, 'issue'];
  const { result, ...sample } = await measure(lab.relay, () => runToEnd(node, args));
  if (result.stdout.split('nothing to do').length <= count || sample.requests > 0) {
    throw new Error(`Some work was due:\n${result.stdout.slice(0, 500)}`);
  }
  return { ...sample, peak: /(\d+)\s*$/.exec(result.stderr)[1] / 1024 };
}

async function nothingDue(lab, count, rounds) {
  const fleet = await openFleet(lab, count);
  const runs = runsOf(lab).map((run) => ({ ...run, samples: [] }));
  for (let round = 0; round < rounds; round++) {
    if (round > 0) fleet.forget();
    for (const { build, samples } of runs) {
      samples.push(await runWithNothingDue(lab, build, fleet, count));
    }
  }
  return runs.map(({ name, samples }) => {
    return { name, ...summarize(samples), peak: median(samples.map(({ peak }) => peak)) };
  });
}

export async function scale(lab, { rounds, sizes = SIZES }) {
  for (const count of sizes) {
    const results = await nothingDue(lab, count, rounds);
    printTable(
      `Nothing due, ${count} distinct certificates`,
      results.map((result) => ({
        Build: result.name,
        Best: formatSeconds(result.best),
        Median: formatSeconds(result.median),
        CPU: formatSeconds(result.cpu),
        'Peak memory': formatMegabytes(result.peak),
      })),
    );
    const [released, later] = [results[0], results.at(-1)];
    if (released.name === RELEASE && count === sizes.at(-1)) {
      printTarget(`CPU of a later run against ${RELEASE}`, later.cpu / released.cpu, 0.25);
    }
  }
}

async function percentWhileIdle(child, seconds) {
  await untilQuiet(child);
  const before = cpuSeconds(child.pid).own;
  await sleep(seconds * 1000);
  return ((cpuSeconds(child.pid).own - before) / seconds) * 100;
}

const formatPercent = (value) => (value === undefined ? '' : `${value.toFixed(2)}%`);

async function watchStart(child, idleSeconds) {
  await sleep(STARTED_MS);
  const started = { megabytes: residentMegabytes(child.pid), cpu: cpuSeconds(child.pid).own };
  if (!idleSeconds) return untilQuiet(child).then(() => started);
  const percent = await percentWhileIdle(child, idleSeconds);
  return { ...started, percent, idleMegabytes: residentMegabytes(child.pid) };
}

export async function daemon(lab, { sizes = SIZES, idleSeconds }) {
  for (const count of sizes) {
    const { path } = await openFleet(lab, count);
    const results = [];
    lab.relay.reset();
    for (const { name, build } of runsOf(lab)) {
      const watch = (child) => watchStart(child, name === FIRST ? 0 : idleSeconds);
      results.push({ name, ...(await withDaemon(build, path, watch)) });
    }
    if (lab.relay.requests.length > 0) throw new Error('Some work was due.');
    printTable(
      `A daemon with ${count} distinct certificates`,
      results.map(({ name, megabytes, cpu, percent, idleMegabytes }) => ({
        Build: name,
        [`Resident after ${STARTED_MS / 1000} s`]: formatMegabytes(megabytes),
        'CPU until then': formatSeconds(cpu),
        [`Share of a core, idle for ${idleSeconds} s`]: formatPercent(percent),
        'Resident then': idleMegabytes ? formatMegabytes(idleMegabytes) : '',
      })),
    );
    const allowed = MEGABYTES_ALLOWED[count];
    for (const { name, megabytes } of results.slice(-2)) {
      if (allowed) printTarget(`Megabytes of ${name}`, megabytes, allowed);
    }
    printTarget('Percent of a core when idle', results.at(-1).percent, 1);
  }
}

async function whileRenewing(child, relay, count) {
  const samples = [];
  const renewed = () => child.output.stderr.split('renewed, valid').length - 1;
  for (let sample = 1; sample <= RENEWAL_SAMPLES; sample++) {
    const goal = Math.ceil((count * sample) / RENEWAL_SAMPLES);
    await eventually(() => renewed() >= goal, { timeoutMs: 300_000, intervalMs: 250 });
    samples.push({ moment: `After ${goal} renewals`, megabytes: residentMegabytes(child.pid) });
    relay.reset();
  }
  return samples;
}

/** Whether a daemon gives back what renewing takes. V8 may need 100 s for that. */
export async function renewing(lab, { sizes: [count] = SIZES, idleSeconds }) {
  const fleet = await openFleet(lab, count, lab.newDirectory());
  const samples = await withDaemon(lab.today, fleet.path, async (child) => {
    const idle = async (moment) => {
      const percent = await percentWhileIdle(child, idleSeconds);
      return { moment, percent, megabytes: residentMegabytes(child.pid) };
    };
    const before = await idle('Idle');
    fleet.configure((name) => ({ domain: `new-${name}` }));
    child.kill('SIGHUP');
    return [before, ...(await whileRenewing(child, lab.relay, count)), await idle('Idle again')];
  });
  printTable(
    `A daemon that renews ${count} certificates`,
    samples.map(({ moment, megabytes, percent }) => ({
      Moment: moment,
      Resident: formatMegabytes(megabytes),
      'Share of a core': formatPercent(percent),
    })),
  );
}
