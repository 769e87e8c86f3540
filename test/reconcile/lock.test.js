import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { loadConfig } from '../../src/config/load.js';
import { openEngine } from '../../src/reconcile/engine.js';
import { silentLogger, systemClock } from '../../src/system/context.js';
import { tempDir, writeConfig } from '../support/cli.js';

const disk = vi.hoisted(() => ({ delayMs: 0 }));

vi.mock('node:fs', async (original) => ({
  ...(await original()),
  fsync: (_, done) => setTimeout(done, disk.delayMs, null),
}));

test('a job that cannot start its order leaves no write running after its lock', async () => {
  const directory = tempDir();
  const context = { clock: systemClock, log: silentLogger, signal: new AbortController().signal };
  const settings = { server: 'https://127.0.0.1:1/dir', dnsProvider: 'rfc2136' };
  const certs = {
    'a.test': { ...settings, environmentFile: 'missing', dnsResolver: '127.0.0.1:1' },
  };
  const config = await loadConfig(writeConfig(directory, { acceptTerms: true, certs }), context);
  const engine = openEngine(config, context);
  onTestFinished(() => engine.close());
  await engine.run(config.certs, { mode: 'issue' });

  disk.delayMs = 200;
  const [{ error }] = await engine.run(config.certs, { mode: 'issue' });
  expect(error.message).toContain('missing');
  const files = readdirSync(join(directory, 'state/.certkeep'), { recursive: true });
  expect(files).toContain('host/a.test.json');
  expect(files.filter((file) => file.endsWith('.tmp'))).toEqual([]);
});
