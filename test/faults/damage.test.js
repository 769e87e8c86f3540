// Files that something else has changed, met by the engine in this process and the built-in CA.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { loadConfig } from '../../src/config/load.js';
import { openEngine } from '../../src/reconcile/engine.js';
import { checkRecordsReadable } from '../../src/state/files.js';
import { silentLogger, systemClock } from '../../src/system/context.js';
import { tempDir, writeConfig } from '../support/cli.js';
import { diskError, watchChanges } from './disk.js';
import { NAME, served } from './service.js';

const isRoot = process.getuid() === 0;
const NOBODY = 65534;

async function issuedHost() {
  const directory = tempDir();
  const context = { clock: systemClock, log: silentLogger, signal: new AbortController().signal };
  const hookLog = join(directory, 'hooks');
  const certs = { [NAME]: { server: 'selfsigned', postRun: `printf x >> '${hookLog}'` } };
  const config = await loadConfig(writeConfig(directory, { certs }), context);
  const engine = openEngine(config, context);
  onTestFinished(() => engine.close());
  const host = {
    path: (...parts) => join(directory, 'state', ...parts),
    issue: async (options) => (await engine.run(config.certs, { mode: 'issue', ...options }))[0],
    placeholders: () => engine.placeholders(config.certs),
    serial: () => served(directory).serialNumber,
    hookRuns: () => fs.statSync(hookLog).size,
  };
  await host.issue();
  return host;
}

test('a repair that fails after it has replaced the files still owes postRun', async () => {
  const host = await issuedHost();
  fs.rmSync(host.path(NAME, 'chain.pem'));
  const stop = watchChanges((call) => {
    if (fs.existsSync(host.path(NAME, 'chain.pem'))) throw diskError('EROFS', call);
  });
  expect((await host.issue().finally(stop)).error.code).toBe('disk-read-only');
  await host.issue();
  expect(host.hookRuns()).toBe(2);
});

test.each([
  ['key.pem', 'deleted', (path) => fs.rmSync(path)],
  ['key.pem', 'emptied', (path) => fs.truncateSync(path)],
  ['fullchain.pem', 'overwritten', (path) => fs.writeFileSync(path, 'x')],
])('with %s %s, placeholders brings the real pair back', async (file, _, damage) => {
  const host = await issuedHost();
  const serial = host.serial();
  damage(host.path(NAME, file));
  expect(await host.placeholders()).toEqual(new Map());
  expect([host.serial(), host.hookRuns()]).toEqual([serial, 1]);
  expect((await host.issue()).action).toBe('deployed');
  expect([host.serial(), host.hookRuns()]).toEqual([serial, 2]);
});

test('records that a recursive chmod has opened are closed again', async () => {
  const host = await issuedHost();
  for (const name of [NAME, '.certkeep']) fs.chmodSync(host.path(name), 0o755);
  await host.issue();
  expect(fs.statSync(host.path('.certkeep')).mode & 0o777).toBe(0o700);
});

test.skipIf(!isRoot)("root changes nothing among another user's records (needs root)", async () => {
  const host = await issuedHost();
  const serial = host.serial();
  fs.chownSync(host.path('.certkeep'), NOBODY, NOBODY);
  expect((await host.issue({ regenerate: true })).error?.code).toBe('state-not-ours');
  expect(host.serial()).toBe(serial);
});

test('records that this user may not read are not taken for absent', async () => {
  const host = await issuedHost();
  const check = () => checkRecordsReadable(host.path());
  expect(check).not.toThrow();
  fs.chmodSync(host.path('.certkeep'), 0);
  if (isRoot) process.seteuid(NOBODY);
  try {
    expect(check).toThrow(expect.objectContaining({ code: 'permission-denied' }));
  } finally {
    if (isRoot) process.seteuid(0);
    fs.chmodSync(host.path('.certkeep'), 0o700);
  }
});
