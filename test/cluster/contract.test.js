import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { startPostgres } from '../../pebble/servers.js';
import { openStore } from '../../src/cluster/open-store.js';
import { withLock } from '../../src/state/store.js';
import { tempDir } from '../support/cli.js';
import { context, newDatabase } from './database.js';

const { signal } = context;
let postgres;
beforeAll(async () => (postgres = await startPostgres()));
afterAll(() => postgres?.stop());

describe.each([
  ['the file store', async () => ({ stateDir: tempDir() })],
  [
    'the PostgreSQL store',
    async () => ({ stateDir: tempDir(), store: (await newDatabase(postgres)).files }),
  ],
])('%s', (_, newConfig) => {
  let one, other;
  beforeEach(async () => {
    const config = await newConfig();
    [one, other] = await Promise.all([openStore(config, context), openStore(config, context)]);
  });
  afterEach(() => Promise.all([one.close(), other.close()]));

  test('is empty at first, also when opened twice at once', async () => {
    const found = await Promise.all([one.get('certs', 'a'), other.list('certs')]);
    expect(found).toEqual([undefined, []]);
  });

  test('gives every reader the last value that was put', async () => {
    const value = { text: 'ü\0"\\\n', list: [1.5, null, true] };
    await one.put('certs', 'a', { old: true });
    await one.put('certs', 'a', value);
    expect(await other.get('certs', 'a')).toEqual(value);
  });

  test('keeps collections apart, and deletes only the named record', async () => {
    await one.put('certs', 'a', 1);
    await one.put('certs', 'b', 2);
    await one.put('accounts', 'a', 3);
    await other.delete('certs', 'a');
    await other.delete('certs', 'never-there');
    expect(await one.list('certs')).toEqual(['b']);
    expect(await one.get('accounts', 'a')).toBe(3);
  });

  test('takes ids with any punctuation', async () => {
    const ids = ['../up', '.hidden', 'https://ca.test/dir?a=%20', "o'brien; --", '*.bücher.test'];
    for (const id of ids) await one.put('certs', id, id);
    expect((await other.list('certs')).sort()).toEqual([...ids].sort());
    for (const id of ids) expect(await other.get('certs', id)).toBe(id);
  });

  test('loses no update that is made under the lock, within a process or across two', async () => {
    const add = (store) =>
      withLock(store.lock('certs', 'a', signal), async () => {
        const count = (await store.get('certs', 'a')) ?? 0;
        await sleep(5);
        await store.put('certs', 'a', count + 1);
      });
    await Promise.all([one, other, one, other, one, one].map(add));
    expect(await one.get('certs', 'a')).toBe(6);
  });

  test('lets other records be locked and read while one is waited for', async () => {
    const held = await one.lock('certs', 'a', signal);
    let granted = false;
    const waiting = other.lock('certs', 'a', signal).finally(() => (granted = true));
    await withLock(other.lock('certs', 'b', signal), () => other.put('certs', 'b', 1));
    await withLock(other.lock('accounts', 'a', signal), () => other.get('certs', 'b'));
    expect(granted).toBe(false);
    await held.release();
    await (await waiting).release();
  });

  test('stops waiting for a lock on abort, and leaves it free', async () => {
    const held = await one.lock('certs', 'a', signal);
    for (const store of [one, other]) {
      const abort = new AbortController();
      setTimeout(() => abort.abort(), 50);
      await expect(store.lock('certs', 'a', abort.signal)).rejects.toThrow();
    }
    await held.release();
    for (const store of [other, one]) await (await store.lock('certs', 'a', signal)).release();
  });
});
