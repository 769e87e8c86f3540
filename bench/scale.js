// The rows in which certkeep runs alone, with thousands of certificates.
import { chmodSync, existsSync, lstatSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { readlinkSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { CLI, eventually, spawnCertkeep, writeConfig } from '../test/support/cli.js';
import { cpuSeconds, formatSeconds, measure, median, printTable, printTarget } from './measure.js';
import { residentMegabytes, runToEnd, summarize } from './measure.js';

const SIZES = [1000, 10_000];
const DAEMON_SIZE = 1000;
const RENEWALS_PER_SAMPLE = 250;
const SETTLE_MS = 150_000;
const IDLE_MS = 30_000;
const REPORT_PEAK = `data:text/javascript,process.on('exit',()=>console.error(process.resourceUsage().maxRSS))`;

/** Reads a tree once, and gives a function that writes it elsewhere. `cpSync` is far slower. */
function copierOf(path) {
  const stats = lstatSync(path);
  if (stats.isSymbolicLink()) return symlinkSync.bind(null, readlinkSync(path));
  const data = stats.isFile() ? readFileSync(path) : undefined;
  const children = data ? [] : readdirSync(path).map((name) => [name, copierOf(join(path, name))]);
  return (target) => {
    if (data) writeFileSync(target, data);
    else mkdirSync(target);
    chmodSync(target, stats.mode);
    for (const [name, copy] of children) copy(join(target, name));
  };
}

/** Orders one certificate and files it under `count` names: ordering each would take minutes. */
async function createFleet(lab, count) {
  const directory = lab.newDirectory();
  const state = join(directory, 'state');
  const { relay, webroot } = lab;
  const defaults = { server: relay.directoryUrl, serverCaFile: relay.caFile, webroot };
  const configure = (names, settingsOf) => {
    const certs = Object.fromEntries(names.map((name) => [name, settingsOf(name)]));
    return writeConfig(directory, { acceptTerms: true, defaults, certs });
  };
  const names = lab.newNames(count);
  const [first, ...others] = names;
  const path = configure([first], () => ({}));
  await runToEnd(process.execPath, [CLI, '-c', path, 'issue']);

  const recordOf = (collection, name) => join(state, '.certkeep', collection, `${name}.json`);
  const collections = readdirSync(join(state, '.certkeep')).filter((collection) =>
    existsSync(recordOf(collection, first)),
  );
  const places = collections.map((collection) => (name) => recordOf(collection, name));
  for (const placeOf of [(name) => join(state, name), ...places]) {
    const copy = copierOf(placeOf(first));
    for (const name of others) copy(placeOf(name));
  }
  configure(names, () => ({ domain: first }));
  return {
    path,
    giveEachANewDomain: () => configure(names, (name) => ({ domain: `new-${name}` })),
  };
}

async function measureFleet(lab, count, rounds) {
  const { path } = await createFleet(lab, count);
  const args = ['--import', REPORT_PEAK, CLI, '-c', path, 'issue'];
  const samples = [];
  for (let round = 0; round < rounds; round++) {
    const sample = await measure(lab.relay, () => runToEnd(process.execPath, args));
    const { stdout, stderr } = sample.result;
    if (stdout.split('nothing to do').length <= count) throw new Error('Some work was due.');
    samples.push({ ...sample, peak: /(\d+)\s*$/.exec(stderr)[1] / 1024 });
  }
  return { count, ...summarize(samples), peak: median(samples.map(({ peak }) => peak)) };
}

export async function scale(lab, { rounds }) {
  const results = [];
  for (const count of SIZES) results.push(await measureFleet(lab, count, rounds));
  printTable(
    'Nothing due, thousands of certificates',
    results.map((result) => ({
      Certificates: result.count,
      Best: formatSeconds(result.best),
      Median: formatSeconds(result.median),
      CPU: formatSeconds(result.cpu),
      'Peak memory': `${result.peak.toFixed(0)} MB`,
      Requests: result.requests,
    })),
  );
  const [small, large] = results;
  printTarget('Time for ten times as many', large.best / small.best, 10);
  printTarget('Memory for ten times as many', large.peak / small.peak, 10);
}

/** A daemon looks once more at files that it has changed, and V8 may take 100 s to free memory. */
async function whileIdle(moment, pid) {
  await sleep(SETTLE_MS);
  const before = cpuSeconds(pid).own;
  await sleep(IDLE_MS);
  const percent = ((cpuSeconds(pid).own - before) / (IDLE_MS / 1000)) * 100;
  return { moment, megabytes: residentMegabytes(pid), percent };
}

async function whileRenewing(daemon, relay) {
  const samples = [];
  const renewed = () => daemon.output.stderr.split('renewed, valid').length - 1;
  for (let goal = RENEWALS_PER_SAMPLE; goal <= DAEMON_SIZE; goal += RENEWALS_PER_SAMPLE) {
    await eventually(() => renewed() >= goal, { timeoutMs: 300_000, intervalMs: 250 });
    samples.push({ moment: `After ${goal} renewals`, megabytes: residentMegabytes(daemon.pid) });
    relay.reset();
  }
  return samples;
}

export async function idleDaemon(lab) {
  const { relay } = lab;
  const { latencyMs } = relay;
  const fleet = await createFleet(lab, DAEMON_SIZE);
  const daemon = spawnCertkeep(['-c', fleet.path, 'daemon']);
  const samples = [];
  try {
    samples.push(await whileIdle('Idle', daemon.pid));
    // Only memory is measured here, so the renewals need not wait.
    relay.latencyMs = 0;
    fleet.giveEachANewDomain();
    daemon.kill('SIGHUP');
    samples.push(...(await whileRenewing(daemon, relay)));
    samples.push(await whileIdle('Idle again', daemon.pid));
  } finally {
    relay.latencyMs = latencyMs;
    daemon.kill();
    await daemon.done;
  }
  printTable(
    `A daemon with ${DAEMON_SIZE} certificates`,
    samples.map(({ moment, megabytes, percent }) => ({
      Moment: moment,
      Resident: `${megabytes.toFixed(0)} MB`,
      'Share of a core': percent === undefined ? '' : `${percent.toFixed(2)}%`,
    })),
  );
  const [before, after] = [samples[0], samples.at(-1)];
  printTarget('Megabytes when idle', before.megabytes, 110);
  printTarget('Megabytes when idle again', after.megabytes, 110);
  printTarget('Percent of a core when idle', Math.max(before.percent, after.percent), 1);
}
