import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { spawnCertkeep } from '../test/support/cli.js';

const TICKS_PER_SECOND = 100;
const QUIET = { ms: 2000, cpuSeconds: 0.05, tries: 150 };

/** Rejects, with what the program printed, unless it exits 0. */
export function runToEnd(program, args, env) {
  const options = { env: { ...process.env, ...env }, maxBuffer: 2 ** 26, timeout: 600_000 };
  return promisify(execFile)(program, args, options);
}

export function runCertkeep({ command: [program, ...script] }, ...args) {
  return runToEnd(program, [...script, ...args]);
}

/** User and system time of a process itself, and of its children that have ended. See proc(5). */
export function cpuSeconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
  const sum = (at) => (Number(fields[at]) + Number(fields[at + 1])) / TICKS_PER_SECOND;
  return { own: sum(11), children: sum(13) };
}

export function residentMegabytes(pid) {
  return /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] / 1024;
}

/** Gives `work` a daemon that has just been started, and stops it afterwards. */
export async function withDaemon({ command }, configFile, work) {
  const daemon = spawnCertkeep(['-c', configFile, 'daemon'], { command });
  const ended = daemon.done.then(({ stderr }) => {
    throw new Error(`The daemon ended:\n${stderr.slice(-2000)}`);
  });
  try {
    return await Promise.race([work(daemon), ended]);
  } finally {
    daemon.kill();
    await daemon.done;
  }
}

/** Resolves once a process has all but stopped using the CPU. */
export async function untilQuiet({ pid }) {
  for (let tries = 0; tries < QUIET.tries; tries++) {
    const before = cpuSeconds(pid).own;
    await sleep(QUIET.ms);
    if (cpuSeconds(pid).own - before < QUIET.cpuSeconds) return;
  }
  throw new Error('The daemon never came to rest.');
}

/** What `work` costs in time, in the CPU of the programs that it runs, and in requests to the CA. */
export async function measure(relay, work) {
  relay.reset();
  const cpuBefore = cpuSeconds('self').children;
  const started = performance.now();
  const result = await work();
  const seconds = (performance.now() - started) / 1000;
  const cpu = cpuSeconds('self').children - cpuBefore;
  return { seconds, cpu, requests: relay.requests.length, result };
}

export function median(values) {
  const sorted = values.toSorted((left, right) => left - right);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

export function summarize(samples) {
  const each = (field) => samples.map((sample) => sample[field]);
  return {
    best: Math.min(...each('seconds')),
    median: median(each('seconds')),
    cpu: median(each('cpu')),
    requests: median(each('requests')),
  };
}

export const formatMegabytes = (value) => `${value.toFixed(0)} MB`;
export const formatSeconds = (value) => `${value.toFixed(2)} s`;

export function printTable(title, rows) {
  const heads = Object.keys(rows[0]);
  const cells = [heads, ...rows.map((row) => Object.values(row).map(String))];
  const widths = heads.map((_, column) => Math.max(3, ...cells.map((row) => row[column].length)));
  const pad = (cell, column) => cell[column === 0 ? 'padEnd' : 'padStart'](widths[column]);
  const rule = widths.map((width, column) => (column === 0 ? '-' : ':').padStart(width, '-'));
  const lines = cells.toSpliced(1, 0, rule).map((row) => `| ${row.map(pad).join(' | ')} |`);
  console.log(`\n## ${title}\n\n${lines.join('\n')}\n`);
}

/** A missed target is reported, and is no failure: the figures depend on the machine. */
export function printTarget(what, value, limit) {
  const verdict = value <= limit ? 'met' : 'MISSED';
  console.log(`- ${what}: ${Number(value.toFixed(2))} (at most ${limit}: ${verdict})`);
}
