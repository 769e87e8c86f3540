// What the engine reads, remembers and makes durable.
import * as fs from 'node:fs';
import { basename } from 'node:path';
import { expect, test, vi } from 'vitest';
import { checkPair } from '../../src/x509/pair.js';
import { createHost, NAME } from './support.js';

const synced = vi.hoisted(() => new Set());

vi.mock('node:fs', async (original) => {
  const real = await original();
  function fsync(fd, done) {
    const { ino, size } = real.fstatSync(fd);
    synced.add(`${ino} ${size}`);
    real.fsync(fd, done);
  }
  return { ...real, fsync };
});

vi.mock('../../src/x509/pair.js', async (original) => {
  const real = await original();
  return { ...real, checkPair: vi.fn(real.checkPair) };
});

async function issuedHost(settings) {
  const host = createHost();
  const copies = [{ path: host.path('copy.pem'), content: 'full' }];
  const opened = await host.open({ [NAME]: { copies, ...settings } });
  await opened.run();
  return { host, ...opened };
}

test('the data of every live file, copy and record has been fsynced', async () => {
  synced.clear();
  const { host } = await issuedHost();
  const live = ['key', 'cert', 'chain', 'full', 'fullchain'].map((file) =>
    host.path('state', NAME, `${file}.pem`),
  );
  const unsynced = [...live, host.path('copy.pem'), host.record('certs')].filter((path) => {
    const { ino, size } = fs.statSync(path);
    return !synced.has(`${ino} ${size}`);
  });
  expect(unsynced.map((path) => basename(path))).toEqual([]);
});

test('unchanged files are not verified again, by a later run or by status', async () => {
  const { host } = await issuedHost();
  const later = await host.open();
  checkPair.mockClear();
  expect((await later.run()).status.state).toBe('valid');
  expect((await later.status()).state).toBe('valid');
  expect(checkPair).not.toHaveBeenCalled();
});

test.each([
  ['a key overwritten in place with as many bytes', 'key.pem'],
  ['a copy overwritten in place with as many bytes', '../../copy.pem'],
])('%s is noticed', async (_, file) => {
  const { host, run } = await issuedHost();
  const good = host.live(file);
  const path = host.path('state', NAME, file);
  const { mode } = fs.statSync(path);
  // Only root can write to a read-only copy as it is.
  const isReadOnly = process.getuid() !== 0 && !(mode & 0o200);
  if (isReadOnly) fs.chmodSync(path, 0o600);
  fs.writeFileSync(path, 'x'.repeat(good.length));
  if (isReadOnly) fs.chmodSync(path, mode);
  expect((await run()).action).not.toBe('issued');
  expect(host.live(file)).toBe(good);
});

test('remembered facts that are damaged cost nothing', async () => {
  const { host, run } = await issuedHost();
  fs.writeFileSync(host.record('facts'), '{"stamp');
  expect(await run()).toMatchObject({ action: 'none', status: { state: 'valid' } });
});

test('a key on record as compromised is not used again, whatever reuseKey says', async () => {
  const { host, run } = await issuedHost({ reuseKey: true });
  const keyPem = host.live('key.pem');
  await run({ force: true });
  expect(host.live('key.pem')).toBe(keyPem);

  const { keyId } = checkPair({ keyPem, fullchainPem: host.live('fullchain.pem') });
  const record = JSON.parse(fs.readFileSync(host.record('certs')));
  fs.writeFileSync(host.record('certs'), JSON.stringify({ ...record, compromisedKeyIds: [keyId] }));
  await run({ force: true });
  expect(host.live('key.pem')).not.toBe(keyPem);
});

test('an error of the host backs off, until the config is read again', async () => {
  const host = createHost();
  const { run, engine, config } = await host.open({ [NAME]: { group: 'no-such-group' } });
  const pause = async () => ((await run({ mode: 'daemon' })).nextRunAt - host.now) / 1000;
  const pauses = [];
  while (pauses.length < 6) pauses.push(await pause());
  expect(pauses).toEqual([15, 45, 135, 405, 900, 900]);
  engine.reconfigure(config);
  expect(await pause()).toBe(15);
});
