// What can happen to a host, and the random sequences of it.
import * as fs from 'node:fs';
import fc from 'fast-check';
import { DAY, HOUR, MINUTE, SECOND } from './clock.js';
import { SERVICES } from './services.js';
import { NAMES } from './world.js';

const OPTIONS = ['extra', 'reuseKey', 'fallback', 'subset', 'firewall'];
const GONE = { recursive: true, force: true };

/** Drawn from those that the host has. */
const [cert, service] = [undefined, undefined];
/** An order has some sixty effects. */
const effects = fc.integer({ min: 1, max: 120 });
const killAfter = fc.option(effects, { nil: undefined, freq: 2 });

function copyTree(from, to) {
  fs.mkdirSync(to, { mode: fs.statSync(from).mode });
  for (const entry of fs.readdirSync(from, { withFileTypes: true })) {
    const [source, target] = [`${from}/${entry.name}`, `${to}/${entry.name}`];
    if (entry.isDirectory()) copyTree(source, target);
    else if (entry.isSymbolicLink()) fs.symlinkSync(fs.readlinkSync(source), target);
    else fs.copyFileSync(source, target);
  }
}

function spoil(path) {
  if (!fs.existsSync(path)) return;
  const { mode } = fs.statSync(path);
  fs.chmodSync(path, 0o600);
  fs.truncateSync(path, 20);
  fs.chmodSync(path, mode);
}

/** By the kind of excuse that each gives. */
const DAMAGE = {
  key: ['files', (world, name) => spoil(world.path('state', name, 'key.pem'))],
  link: ['files', (world, name) => fs.rmSync(world.path('state', name, '.current'), GONE)],
  copy: ['files', (world, name) => spoil(world.path(`${name}.pem`))],
  record: ['records', (world, name) => spoil(world.path(`state/.certkeep/certs/${name}.json`))],
  host: ['records', (world, name) => spoil(world.path(`state/.certkeep/host/${name}.json`))],
  directory: ['directory', (world, name) => fs.rmSync(world.path('state', name), GONE)],
};

/** Each step: how often it is chosen, its arguments, and what it does. */
export const STEPS = {
  issue: [8, { killAfter }, (world, { killAfter }) => world.startCommand({ killAfter })],
  command: [
    5,
    { command: fc.constantFrom('force', 'regenerate', 'revoke', 'compromised'), cert, killAfter },
    (world, step) => world.startCommand(step),
  ],
  daemon: [
    4,
    { killAfter },
    (world, { killAfter }) => world.daemon ?? world.startDaemon(killAfter),
  ],
  reload: [2, {}, (world) => world.daemon?.reload?.()],
  stop: [2, {}, (world) => [...world.processes].at(-1)?.stop()],
  kill: [
    2,
    { effects },
    (world, { effects }) => world.processes.forEach((one) => (one.effectsLeft = effects)),
  ],
  edit: [
    6,
    { cert, option: fc.constantFrom('extra', 'extra', 'entry', 'typo', ...OPTIONS) },
    (world, { cert, option }) => {
      const config = structuredClone(world.config);
      if (option === 'entry' && config[cert]) delete config[cert];
      else if (option !== 'typo')
        config[cert] = { ...config[cert], [option]: !config[cert]?.[option] };
      world.excuse('edit', cert);
      world.configure(config, { withTypo: option === 'typo' });
    },
  ],
  hook: [
    5,
    { service, mode: fc.constantFrom('fail', 'slow', 'hang', 'ok') },
    (world, { service, mode }) => {
      world.services.modes[service] = mode;
      // A reload that is shared waits for each certificate's postRun.
      for (const name of service === 'mail' ? ['c'] : ['a', 'b']) world.excuse('trouble', name);
    },
  ],
  rollBack: [2, {}, (world) => world.services.rollBack()],
  ca: [
    4,
    { mode: fc.constantFrom('down', 'slow', 'forgetful', 'up') },
    (world, { mode }) => {
      world.cas.mode = mode;
      world.excuse('trouble');
    },
  ],
  limit: [
    4,
    { hours: fc.constantFrom(1, 3, 20), newNames: fc.boolean() },
    (world, { hours, newNames }) => {
      world.cas.limitedUntil = world.clock.trueTime + hours * HOUR;
      if (!newNames) return;
      // Renewals are exempt, so only an order for new names meets the limit.
      const config = structuredClone(world.config);
      for (const options of Object.values(config)) options.extra = !options.extra;
      world.excuse('edit');
      world.configure(config);
      world.startCommand({});
    },
  ],
  deadName: [1, { cert }, (world, { cert }) => world.cas.deadNames.add(`www.${cert}.test`)],
  revokedByCa: [
    2,
    { cert },
    (world, { cert }) =>
      Object.assign(world.cas.orderOf(world.liveOf(cert)) ?? {}, { isRevoked: true }),
  ],
  damage: [
    5,
    { cert, what: fc.constantFrom(...Object.keys(DAMAGE)) },
    (world, { cert, what }) => {
      const [kind, harm] = DAMAGE[what];
      world.excuse(kind, cert);
      harm(world, cert);
    },
  ],
  backup: [
    2,
    {},
    (world) => {
      if (!fs.existsSync(world.path('state'))) return;
      fs.rmSync(world.path('backup'), GONE);
      copyTree(world.path('state'), world.path('backup'));
    },
  ],
  restore: [
    3,
    {},
    (world) => {
      if (!fs.existsSync(world.path('backup'))) return;
      world.excuse('restore');
      fs.rmSync(world.path('state'), GONE);
      copyTree(world.path('backup'), world.path('state'));
    },
  ],
  disk: [
    2,
    {},
    (world) => {
      world.isDiskFull = !world.isDiskFull;
      world.excuse('disk');
    },
  ],
  clock: [
    3,
    { skew: fc.constantFrom(0, 2 * HOUR, -2 * HOUR, 4 * DAY, -4 * DAY, 400 * DAY, -400 * DAY) },
    (world, { skew }) => {
      world.clock.skew = skew;
      world.excuse('clock');
    },
  ],
};

/** Short ones leave the processes in the middle of their work. `due` is until a renewal is. */
const wait = fc.oneof(
  { weight: 3, arbitrary: fc.constant(3 * SECOND) },
  { weight: 4, arbitrary: fc.integer({ min: 0, max: 400 }) },
  { weight: 2, arbitrary: fc.constantFrom(30 * SECOND, 10 * MINUTE, 5 * HOUR) },
  { weight: 1, arbitrary: fc.constant('due') },
);

const record = (fields) => fc.record(fields, { noNullPrototype: true });

function stepFor(certs) {
  const services = Object.keys(SERVICES).filter((one) =>
    SERVICES[one].some((name) => certs.includes(name)),
  );
  const own = { cert: fc.constantFrom(...certs), service: fc.constantFrom(...services) };
  const choices = Object.entries(STEPS).map(([name, [weight, fields]]) => {
    const chosen = Object.entries(fields).map(([field, values]) => [field, own[field] ?? values]);
    return {
      weight,
      arbitrary: record({ do: fc.constant(name), ...Object.fromEntries(chosen), wait }),
    };
  });
  return fc.oneof(...choices);
}

const rarely = fc.integer({ min: 0, max: 3 }).map((number) => number === 3);

const sequenceFor = (certs) =>
  record({
    days: fc.constantFrom(90, 6),
    certs: fc.constant(certs),
    options: record(Object.fromEntries(OPTIONS.map((name) => [name, rarely]))),
    /** Whether it has had a first `issue`, and a backup of that, and runs a daemon. */
    begins: fc.constantFrom('empty', 'issued', 'running'),
    steps: fc.array(stepFor(certs), { minLength: 1, maxLength: 12, size: 'max' }),
    /** What looks after the host once the faults have stopped. */
    keeper: fc.constantFrom('daemon', 'cron'),
  });

const HOSTS = [['a'], ['b'], ['c'], ['a', 'b'], ['a', 'c'], NAMES];

export const sequences = fc.oneof(...HOSTS.map(sequenceFor));
