// The engine runs in this process against the built-in CA, since a process per step is too slow.
// The faults are injected, and a crash is a copy of the files as they stood before a step.
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { loadConfig } from '../../src/config/load.js';
import { openEngine } from '../../src/reconcile/engine.js';
import { silentLogger } from '../../src/system/context.js';
import { DAY } from '../../src/system/time.js';
import { tempDir, writeConfig } from '../support/cli.js';
import { diskError, watchChanges } from './disk.js';
import { NAME, expectHooksSawLivePair, served, serviceSettings } from './service.js';

async function createHost(renewal) {
  const directory = tempDir();
  let now = Date.now();
  const clock = { now: () => now };
  const context = { clock, log: silentLogger, signal: new AbortController().signal };
  const certs = { [NAME]: { server: 'selfsigned', ...serviceSettings(directory) } };
  const config = await loadConfig(writeConfig(directory, { certs }), context);

  async function run(before = () => {}, mode = 'issue') {
    const engine = openEngine(config, context);
    const stop = watchChanges(before);
    try {
      return (await engine.run(config.certs, { mode }))[0];
    } finally {
      stop();
      await engine.close();
    }
  }
  const copyTree = (from, to) => cpSync(from, to, { recursive: true, verbatimSymlinks: true });
  const images = tempDir();
  let taken = 0;
  function photograph() {
    const image = join(images, String(taken++));
    copyTree(directory, image);
    return image;
  }
  function restore(image) {
    rmSync(directory, { recursive: true });
    copyTree(image, directory);
  }

  if (renewal) now = Date.parse((await run()).status.renewAt) + DAY;
  const old = served(directory)?.serialNumber;
  async function expectNextRunFinishes(when) {
    const { error, status } = await run();
    expect(error, when).toBeUndefined();
    expect(status, when).toMatchObject({ state: 'valid', hooksPending: false, lastError: null });
    expect(served(directory).serialNumber, when).not.toBe(old);
    expectHooksSawLivePair(directory, when);
  }
  return { directory, clock, run, photograph, restore, expectNextRunFinishes };
}

const isReal = (leaf) => leaf !== undefined && !leaf.verify(leaf.publicKey);

describe.each([
  ['a first issuance', false],
  ['a renewal', true],
])('%s', { timeout: 300_000 }, (_, renewal) => {
  test('cut off before any change keeps a pair, and the next run finishes it', async () => {
    const host = await createHost(renewal);
    const images = [];
    await host.run(() => images.push(host.photograph()));
    const obtained = served(host.directory).serialNumber;
    expect(images.length).toBeGreaterThan(30);

    let hadPair = renewal;
    for (const [step, image] of images.entries()) {
      host.restore(image);
      const leaf = served(host.directory);
      if (hadPair) expect(leaf, `step ${step}`).toBeDefined();
      if (renewal) expect(isReal(leaf), `step ${step}`).toBe(true);
      hadPair = leaf !== undefined;
      await host.expectNextRunFinishes(`after step ${step}`);
      if (leaf?.serialNumber !== obtained) continue;
      expect(served(host.directory).serialNumber, `step ${step}`).toBe(obtained);
    }
  });

  test.each([
    ['ENOSPC', /writeFile|mkdir|symlink/, 'disk-full'],
    ['EROFS', /open|rename/, 'disk-read-only'],
  ])('that meets %s from any step on says so, and is finished later', async (errno, at, code) => {
    const host = await createHost(renewal);
    const start = host.photograph();
    const codes = [];
    for (let step = 0; ; step++) {
      host.restore(start);
      let seen = 0;
      const result = await host.run((call) => {
        if (at.test(call)) seen++;
        // A full disk still lets files be moved and removed.
        if (seen > step && (errno === 'EROFS' || at.test(call))) throw diskError(errno, call);
      }, 'daemon');
      if (seen <= step) break;
      const when = `after ${errno} at step ${step}`;
      codes.push(result.error?.code);
      expect(result.nextRunAt, when).toBeGreaterThan(host.clock.now());
      expect(isReal(served(host.directory)) || !renewal, when).toBe(true);
      await host.expectNextRunFinishes(when);
    }
    expect(codes.filter((found) => found === code).length).toBeGreaterThan(10);
    expect([code, 'copy-failed', undefined]).toEqual(expect.arrayContaining([...new Set(codes)]));
  });
});
