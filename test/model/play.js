// Plays one sequence, and then stops the faults and waits for the host to come right.
import { DAY, HOUR, MINUTE, SECOND } from './clock.js';
import { STEPS } from './steps.js';
import { World } from './world.js';

/** The longest limit, then a back-off, then the next look at the CA's renewal window. */
const RECOVERY_TIME = 2 * DAY;
const ORDERS_PER_CERTIFICATE = 3;
/** Long enough for every hook that hangs to be ended. */
const COMMAND_TIME = 2 * HOUR;

async function finishCommands({ clock, processes, promises }) {
  const isIdle = () => [...processes].every(({ name }) => name === 'daemon');
  if (!(await clock.pass(COMMAND_TIME, isIdle))) promises.fail('5: a command never ends');
}

async function issue(world) {
  world.startCommand({});
  await finishCommands(world);
}

async function take(world, step) {
  const { clock, cas, promises } = world;
  world.log(undefined, 'model', JSON.stringify(step));
  promises.checkPairs();
  STEPS[step.do][2](world, step);
  await clock.pass(step.wait === 'due' ? cas.lifetime * 0.7 : step.wait);
  promises.checkPairs();
}

function stopFaults(world) {
  const { cas, clock, services } = world;
  world.log(undefined, 'model', 'the faults stop');
  if (world.isDiskFull) world.excuse('disk');
  if (clock.skew !== 0) world.excuse('clock');
  if (world.hasTypo) world.configure(world.config);
  for (const process of world.processes) process.effectsLeft = Infinity;
  for (const service of Object.keys(services.modes)) services.modes[service] = 'ok';
  Object.assign(world, { isDiskFull: false, longestTick: 4 * HOUR });
  Object.assign(cas, { mode: 'up', deadNames: new Set() });
  clock.skew = 0;
}

async function recover(world, keeper) {
  const { cas, clock, promises } = world;
  stopFaults(world);
  await finishCommands(world);
  if (keeper === 'cron') world.daemon?.stop();
  await clock.pass(10 * SECOND);
  if (keeper === 'daemon') (world.daemon ?? world.startDaemon()).reload?.();
  const [start, earlier] = [clock.elapsed, cas.orders.length];
  for (let pause = 3 * SECOND; !promises.broken; pause = Math.min(pause * 5, 4 * HOUR)) {
    if (keeper === 'cron') await issue(world);
    await clock.pass(pause);
    promises.checkPairs();
    const lacking = promises.whatIsLacking();
    if (!lacking) break;
    if (clock.elapsed - start > RECOVERY_TIME) promises.fail(`no recovery: ${lacking}`);
  }
  // Also those that have left the config, whose jobs get a few seconds to finish.
  const most = ORDERS_PER_CERTIFICATE * Object.keys(world.configs[0]).length;
  if (cas.orders.length - earlier > most) promises.fail('4: the recovery took too many orders');
}

/** With nothing left to do, a run orders nothing and reloads nothing. */
async function checkQuiet(world) {
  const { cas, clock, promises, services } = world;
  // What is still owed for an earlier mishap may be done once.
  await issue(world);
  await clock.pass(MINUTE);
  const isFresh = (name) => promises.isFresh(name, cas.orderOf(world.liveOf(name))?.names);
  const before = [cas.orders.length, services.calls].join();
  const wasFresh = Object.keys(world.config).every(isFresh);
  await issue(world);
  const isQuiet = [cas.orders.length, services.calls].join() === before;
  if (wasFresh && !isQuiet) promises.fail('3: a run with nothing to do has ordered or reloaded');
}

/** Resolves with the promise that was broken, if one was, and all that happened. */
export async function play({ begins, steps, keeper, ...host }) {
  const world = new World(host);
  const { promises } = world;
  try {
    if (begins !== 'empty') {
      await issue(world);
      await take(world, { do: 'backup', wait: 0 });
    }
    if (begins === 'running') await take(world, { do: 'daemon', wait: 3 * SECOND });
    for (const step of steps) if (!promises.broken) await take(world, step);
    // Only a daemon watches what is served.
    if (!promises.broken) await recover(world, world.services.hasRolledBack ? 'daemon' : keeper);
    if (!promises.broken) await checkQuiet(world);
    return { broken: promises.broken, lines: world.lines, orders: world.cas.orders.length };
  } finally {
    world.close();
  }
}
