import { expect, test } from 'vitest';
import { certkeep, eventually, spawnCertkeep, tempDir, writeConfig } from '../support/cli.js';
import { first, useLab } from './support.js';

const lab = useLab();

function setUp(moreCerts = {}) {
  const host = lab.host();
  const config = writeConfig(tempDir(), {
    acceptTerms: true,
    stateDir: host.stateDir,
    defaults: { ...host.ca, webroot: tempDir() },
    certs: { 'a.example.test': {}, 'b.example.test': {}, ...moreCerts },
  });
  const account = (...args) => certkeep(['-c', config, 'account', ...args]);
  const show = async () => JSON.parse((await account('show', '--json')).stdout).accounts;
  return { host, config, account, show };
}

test('show lists each account once, offline and without its key', async () => {
  const { host, account, show } = setUp();
  expect(await show()).toMatchObject([{ state: 'unregistered', url: null }]);
  await host.order();
  lab.relay.reset();
  const { url } = await host.account();
  const certs = ['a.example.test', 'b.example.test'];
  expect(await show()).toMatchObject([{ state: 'registered', url, certs }]);
  const { stdout } = await account('show', 'a.example.test');
  expect(stdout).toContain(url);
  expect(stdout).not.toContain('PRIVATE');
  expect(lab.relay.requests).toEqual([]);
});

test('rotate-key needs an account, and then changes the key alone', async () => {
  const { host, account, show } = setUp();
  expect(await account('rotate-key')).toMatchObject({ status: 1 });
  await host.order();
  const [before] = await show();
  expect(await account('rotate-key')).toMatchObject({ status: 0 });
  const [after] = await show();
  expect(after.url).toBe(before.url);
  expect(after.thumbprint).not.toBe(before.thumbprint);
});

test('rotate-key may be killed just as the CA has changed the key', async () => {
  const { host, config } = setUp();
  await host.order();
  const before = await host.account();
  const child = spawnCertkeep(['-c', config, 'account', 'rotate-key']);
  const kill = async (_request, forward) => {
    await forward();
    child.kill('SIGKILL');
    await eventually(() => child.signalCode !== null);
  };
  lab.relay.intercept(first('keyChange', kill));
  expect((await child.done).signal).toBe('SIGKILL');
  await host.order();
  const after = await host.account();
  expect([after.url, after.keyPem === before.keyPem]).toEqual([before.url, false]);
});

test('deactivate closes one account at a time, and may be repeated', async () => {
  const { host, account, show } = setUp({ 'c.example.test': { server: lab.pebble.directoryUrl } });
  await host.order();
  expect(await account('deactivate')).toMatchObject({ status: 2 });
  expect(await account('deactivate', 'a.example.test')).toMatchObject({ status: 0 });
  expect(await account('deactivate', 'a.example.test')).toMatchObject({ status: 0 });
  expect((await show()).map(({ state }) => state)).toEqual(['deactivated', 'unregistered']);
});

test('an unknown action is a usage error', async () => {
  expect(await setUp().account('delete')).toMatchObject({ status: 2 });
});
