import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { openFileStore } from '../../src/state/files.js';
import { noteHistory, readHistory } from '../../src/state/history.js';
import { silentLogger, systemClock } from '../../src/system/context.js';
import { createHost, NAME } from './support.js';

const historyOf = (host, name) => readHistory(openFileStore(host.path('state')), name);
const eventsOf = async (host) => (await historyOf(host)).map(({ event }) => event);

test('an order, its install and its hooks are noted, and a run with nothing due adds nothing', async () => {
  const host = createHost();
  const { run } = await host.open({ [NAME]: { postRun: 'true', reloadServices: ['web'] } });
  const { serial } = (await run()).status;
  await run();
  expect(await historyOf(host, NAME)).toMatchObject([
    { event: 'order', message: expect.stringContaining('because it has no certificate yet') },
    { event: 'install', message: expect.stringContaining(serial), at: host.now },
    { event: 'hooks', message: 'done: postRun, reload web' },
  ]);
});

test('a hook that keeps failing is noted once, and then its success', async () => {
  const host = createHost();
  const { run } = await host.open({ [NAME]: { postRun: `test -e ${host.path('mended')}` } });
  await run();
  await run();
  fs.writeFileSync(host.path('mended'), '');
  await run();
  expect(await eventsOf(host)).toEqual(['order', 'install', 'error', 'hooks']);
});

test('a history that cannot be written fails no renewal', async () => {
  const host = createHost();
  const { run } = await host.open({ [NAME]: {} });
  await run();
  const folder = host.path('state/.certkeep/history');
  fs.rmSync(folder, { recursive: true });
  fs.writeFileSync(folder, '');
  const { action, error } = await run({ force: true });
  expect([action, error]).toEqual(['issued', undefined]);
});

test('the history is bounded, keeps the latest, and outlives a torn line', async () => {
  const host = createHost();
  await (await host.open({ [NAME]: {} })).run();
  const [store, folder] = [openFileStore(host.path('state')), host.path('state/.certkeep/history')];
  const context = { clock: systemClock, log: silentLogger };
  const note = (message) => noteHistory(store, NAME, { event: 'error', message }, context);
  for (let count = 0; count < 500; count++) note('x'.repeat(5000));
  fs.appendFileSync(`${folder}/${NAME}.jsonl`, '\n{"at":1');
  note('the latest');
  const sizes = fs.readdirSync(folder).map((file) => fs.statSync(`${folder}/${file}`).size);
  expect(sizes.reduce((sum, size) => sum + size)).toBeLessThan(68_000);
  const entries = await historyOf(host);
  expect([entries.length > 50, entries.at(-1).message]).toEqual([true, 'the latest']);
});
