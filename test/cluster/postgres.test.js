import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { generateIdentity } from 'age-encryption';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { freePort, startPostgres } from '../../pebble/servers.js';
import { takingTlsTurns } from '../../src/cluster/spread.js';
import { PostgresStore } from '../../src/cluster/postgres/store.js';
import { eventually } from '../support/cli.js';
import { context, newDatabase, sql, storeFiles } from './database.js';

const { signal } = context;
let postgres, url, files;
beforeAll(async () => (postgres = await startPostgres()));
afterAll(() => postgres?.stop());
beforeEach(async () => {
  ({ url, files } = await newDatabase(postgres));
});

function open(chosen = files) {
  const store = new PostgresStore(chosen, context);
  onTestFinished(() => store.close());
  return store;
}

const errorOf = (store) => store.get('certs', 'a').catch((error) => error);

test('a host that has lost its lock cannot overwrite a newer result', async () => {
  const [slow, fast] = [open(), open()];
  const lost = await slow.lock('certs', 'a', signal);
  await sql(url, 'SELECT pg_terminate_backend($1)', [(await slow.link.session()).pid]);
  await fast.lock('certs', 'a', signal);
  await fast.put('certs', 'a', 'newer');

  expect(await slow.get('certs', 'a')).toBe('newer');
  await expect(slow.put('certs', 'a', 'old')).rejects.toMatchObject({ code: 'store-lock-lost' });
  await expect(slow.delete('certs', 'a')).rejects.toMatchObject({ code: 'store-lock-lost' });
  await lost.release();
  expect(await fast.get('certs', 'a')).toBe('newer');
});

test('after a restart, the host that held a lock gets it back before one that waits', async () => {
  const [holder, waiter] = [open(), open()];
  const held = await holder.lock('certs', 'a', signal);
  await waiter.list('certs');
  // Time stands still, so that the holder's head start lasts on a slow machine too.
  const frozen = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
  onTestFinished(() => frozen.mockRestore());
  const reconnected = once(waiter.link, 'up');
  await postgres.restart();
  await reconnected;

  const waiting = waiter.lock('certs', 'a', signal);
  await sleep(100);
  expect(await holder.lockAgain('certs', 'a', async () => true)).toBe(true);
  await holder.put('certs', 'a', 'finished');
  frozen.mockRestore();
  await held.release();
  await waiting;
  expect(await waiter.get('certs', 'a')).toBe('finished');
});

test('TLS-ALPN answers for one name go up in turns, even if a clean-up fails', async () => {
  const presented = [];
  const solverOf = (host) => {
    const present = async () => void presented.push(host);
    const cleanUp = () => Promise.reject(new Error('stuck'));
    return takingTlsTurns({ present, cleanUp }, open(), signal);
  };
  const proofs = (type, ...domains) => domains.map((domain) => ({ type, domain }));
  const [first, second, byHttp] = ['first', 'second', 'by HTTP'].map(solverOf);
  await first.present(proofs('tls-alpn-01', 'a.test', 'b.test'));
  const waiting = second.present(proofs('tls-alpn-01', 'b.test', 'c.test'));
  await byHttp.present(proofs('http-01', 'b.test'));
  await sleep(100);
  expect(presented).toEqual(['first', 'by HTTP']);
  await expect(first.cleanUp([])).rejects.toThrow('stuck');
  await waiting;
  expect(presented.at(-1)).toBe('second');
});

test('a write is refused when a pooler has handed it to another session', async () => {
  const store = open();
  (await store.link.session()).pid += 1;
  await expect(store.put('certs', 'a', 1)).rejects.toMatchObject({ code: 'store-pooled' });
  expect(await store.list('certs')).toEqual([]);
});

test('200 locks and writes share one connection', async () => {
  const store = open();
  const ids = Array.from({ length: 200 }, (_, index) => `cert-${index}`);
  await Promise.all(ids.map((id) => store.lock('certs', id, signal)));
  await Promise.all(ids.map((id) => store.put('certs', id, id)));
  const sessions = await sql(
    url,
    `SELECT FROM pg_stat_activity
     WHERE application_name LIKE 'certkeep %' AND datname = current_database()`,
  );
  expect(sessions).toHaveLength(1);
});

test('it reports an outage, reconnects by itself and hears of changes again', async () => {
  const [listener, writer] = [open(), open()];
  await listener.list('certs');
  await postgres.halt();
  await eventually(() => expect(listener.link.error.code).toBe('store-unreachable'));
  await postgres.start();
  await eventually(() => expect(listener.link.error).toBeUndefined());
  const heard = once(listener.link, 'notice');
  await writer.put('certs', 'a', 1);
  expect((await heard)[0]).toBe('certs/a');
});

test('a wrong key is named, and the right one is taken up without a restart', async () => {
  await open().put('certs', 'a', 1);
  const wrong = await storeFiles(url);
  const store = open(wrong);
  expect(await errorOf(store)).toMatchObject({ code: 'store-wrong-key' });
  await expect(store.put('certs', 'a', 2)).rejects.toMatchObject({ code: 'store-wrong-key' });
  const right = readFileSync(files.keyFile, 'utf8').replaceAll('\n', '\r\n');
  writeFileSync(wrong.keyFile, `${await generateIdentity()}\r\n${right}`);
  await eventually(async () => expect(await store.get('certs', 'a')).toBe(1));
});

test('a record that was changed or moved in the database is refused', async () => {
  const store = open();
  await store.put('certs', 'b', 1);
  await sql(url, `UPDATE certkeep_records SET id = 'a'`);
  expect(await errorOf(store)).toMatchObject({ code: 'record-corrupt' });
  await sql(url, `UPDATE certkeep_records SET sealed = '\\x00'`);
  expect(await errorOf(store)).toMatchObject({ code: 'record-corrupt' });
});

test('a schema of another version is left alone', async () => {
  await open().put('certs', 'a', 1);
  await sql(url, 'UPDATE certkeep_meta SET version = 2');
  expect(await errorOf(open())).toMatchObject({ code: 'store-version' });
});

test('no error shows the password or the key', async () => {
  const closed = `127.0.0.1:${await freePort()}`;
  const cases = [
    ['store-unreachable', await storeFiles(`postgres://u:MARKED@${closed}/db`)],
    ['store-url-invalid', await storeFiles(`host=127.0.0.1 password=MARKED`)],
    ['store-url-invalid', await storeFiles(`postgres://u:MARKED@127.0.0.1:port/db`)],
    ['store-refused', await storeFiles(url.replace('certkeep@', 'stranger:MARKED@'))],
    ['store-key-invalid', await storeFiles(url, 'AGE-SECRET-KEY-1MARKED')],
    ['store-key-invalid', await storeFiles(url, '# nothing here\n')],
  ];
  for (const [code, chosen] of cases) {
    const error = await errorOf(open(chosen));
    expect(error.code).toBe(code);
    expect(error.message + error.hint).not.toContain('MARKED');
  }
});

test.each([
  ['says nothing', (socket) => socket.resume()],
  ['answers with HTML', (socket) => socket.resume().end('HTTP/1.1 400 Bad\r\n\r\n<html>')],
])('a server that %s is unreachable, and is not waited for twice', async (_, serve) => {
  let connections = 0;
  const server = createServer((socket) => {
    connections++;
    serve(socket.on('error', () => {}));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const store = open(await storeFiles(`postgres://u@127.0.0.1:${server.address().port}/db`));
  for (let call = 0; call < 20; call++) {
    expect(await errorOf(store)).toMatchObject({ code: 'store-unreachable' });
  }
  expect(connections).toBeLessThan(3);
});
