import { mkdirSync, utimesSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { expect, test, vi } from 'vitest';
import { freePort } from '../../pebble/servers.js';
import { RecentHistory } from '../../src/daemon/status/recent.js';
import { openFileStore } from '../../src/state/files.js';
import { noteHistory } from '../../src/state/history.js';
import { eventually, tempDir } from '../support/cli.js';
import { createHost, recordingContext } from './support.js';

async function openHistories() {
  const store = openFileStore(tempDir());
  await store.put('certs', 'any', {});
  const recent = new RecentHistory(store);
  const context = recordingContext();
  const pathOf = (name) => `${store.pathOf('history', name)}l`;
  function write(name, message) {
    context.time += 1000;
    noteHistory(store, name, { event: 'order', message }, context);
    utimesSync(pathOf(name), new Date(context.time), new Date(context.time));
    recent.note(name);
  }
  return { store, recent, write, pathOf };
}

test('keeps the newest hundred events, each once, and opens no file that is older', async () => {
  const { store, recent, write } = await openHistories();
  for (let index = 0; index < 300; index++) write(`c${index}`, `event ${index}`);
  await recent.refresh();
  write('c299', 'event 300');
  write('c0', 'event 301');
  await recent.refresh();
  expect(recent.entries.map(({ message }) => message)).toEqual(
    Array.from({ length: 100 }, (_, index) => `event ${301 - index}`),
  );

  const { entries } = recent;
  const pathOf = vi.spyOn(store, 'pathOf');
  for (let index = 1; index <= 150; index++) recent.note(`c${index}`);
  await recent.refresh();
  await recent.refresh();
  expect(pathOf).toHaveBeenCalledTimes(150);
  expect(recent.entries).toBe(entries);
});

test('a history that is missing, damaged or unreadable hides no other', async () => {
  const { recent, write, pathOf } = await openHistories();
  write('good', 'issued');
  writeFileSync(pathOf('damaged'), '{"at":');
  mkdirSync(pathOf('folder'));
  for (const name of ['missing', 'damaged', 'folder']) recent.note(name);
  await recent.refresh();
  expect(recent.entries).toMatchObject([{ cert: 'good', message: 'issued' }]);
});

test("a daemon's page has its host, and what happened before it, in it and beside it", async () => {
  const [before, own] = ['before.example.test', 'own.example.test'];
  const config = {
    listenStatus: `127.0.0.1:${await freePort()}`,
    defaults: { server: 'selfsigned' },
  };
  const host = createHost({ ...config, certs: { [before]: {} } });
  await host.run('issue');
  host.configure({
    ...config,
    certs: { [before]: {}, [own]: {}, 'b.example.test': { group: 'nosuch' } },
  });
  await host.startDaemon();
  const get = async (query) => (await fetch(`http://${config.listenStatus}/${query}`)).text();
  const orders = async (name) => (await get(`?cert=${name}`)).match(/>order</g)?.length;
  await eventually(async () => (await orders(before)) === 1 && (await orders(own)) === 1);
  expect(await get('')).toContain(`certkeep on <b>${hostname()}</b>`);
  await eventually(async () => /no group &#34;nosuch.*Next step:/s.test(await get('')));

  await host.run('issue', '--force', before);
  await eventually(async () => (await orders(before)) === 2);
});
