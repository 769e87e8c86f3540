import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { installPair, readLive } from '../../src/live/live.js';
import { checkPair } from '../../src/x509/pair.js';
import { me, newPair, read, settings } from './support.js';

const watch = vi.hoisted(() => ({ beforeChange: undefined }));

vi.mock('node:fs', async (original) => {
  const real = await original();
  const watched =
    (name) =>
    (...args) => {
      const { beforeChange } = watch;
      if (name !== 'openSync' || args[1] === 'wx') {
        watch.beforeChange = undefined;
        beforeChange?.();
        watch.beforeChange = beforeChange;
      }
      return real[name](...args);
    };
  const names = 'mkdir open writeFile fchmod fchown symlink rename unlink rmdir'.split(' ');
  return {
    ...real,
    ...Object.fromEntries(names.map((name) => [`${name}Sync`, watched(`${name}Sync`)])),
    // What a killed process leaves behind does not depend on fsync.
    fsync: (_, done) => done(null),
  };
});

const [older, old, fresh] = await Promise.all([newPair(), newPair(), newPair()]);
const shell = (script, cwd) => execFileSync('sh', ['-ec', script], { cwd });

function putPlain({ directory }, pair) {
  fs.mkdirSync(directory, { recursive: true });
  shell('rm -f key.pem fullchain.pem', directory);
  fs.writeFileSync(join(directory, 'key.pem'), pair.keyPem);
  fs.writeFileSync(join(directory, 'fullchain.pem'), pair.fullchainPem);
}

const STARTS = {
  'a first installation': (cert) => fs.mkdirSync(cert.directory, { recursive: true }),
  async 'a renewal'(cert) {
    for (const pair of [older, old]) await installPair(cert, pair, me);
  },
  'taking over plain files': (cert) => putPlain(cert, old),
  'taking over links into an archive'(cert) {
    putPlain(cert, old);
    shell(
      'mkdir archive; for f in *.pem; do mv $f archive; ln -s archive/$f; done',
      cert.directory,
    );
  },
  async 'taking over files dropped on the links'(cert) {
    await installPair(cert, older, me);
    putPlain(cert, old);
  },
  async 'taking over a restore in which .current is a directory'(cert) {
    await installPair(cert, old, me);
    shell('rm .current; cp -r .gen-1 .current', cert.directory);
  },
};

/** The key that a service would load, or undefined if there are no files at all. */
function servedKey({ directory }) {
  const present = ['key.pem', 'fullchain.pem'].filter((name) =>
    fs.existsSync(join(directory, name)),
  );
  if (present.length === 0) return undefined;
  const keyPem = read(directory, 'key.pem');
  checkPair({ keyPem, fullchainPem: read(directory, 'fullchain.pem') });
  expect(readLive(directory).pair.keyPem).toBe(keyPem);
  return keyPem;
}

async function expectNextRunToFinish(cert) {
  await installPair(cert, fresh, me);
  expect(readLive(cert.directory)).toMatchObject({ managed: true, pair: { keyPem: fresh.keyPem } });
  const generations = fs.readdirSync(cert.directory).filter((name) => name.startsWith('.gen-'));
  expect(generations.length).toBeLessThanOrEqual(2);
  for (const name of generations)
    expect(fs.readdirSync(join(cert.directory, name))).toHaveLength(5);
  expect(fs.readdirSync(cert.directory)).not.toContain('.new-link');
}

function copyOf(cert) {
  const copy = settings();
  fs.mkdirSync(join(copy.directory, '..'));
  execFileSync('cp', ['-a', cert.directory, copy.directory]);
  return copy;
}

describe.each(Object.keys(STARTS))('%s', (start) => {
  test('cut off before any step leaves a pair, and the new one only after its hooks are recorded', async () => {
    const cert = settings();
    await STARTS[start](cert);
    const before = servedKey(cert);
    const states = [];
    let recorded = false;
    watch.beforeChange = () => states.push({ copy: copyOf(cert), recorded });
    await installPair(cert, fresh, me, async () => (recorded = true));
    watch.beforeChange = undefined;
    expect(states.length).toBeGreaterThan(20);
    for (const { copy, recorded } of states) {
      expect(recorded ? [before, fresh.keyPem] : [before]).toContain(servedKey(copy));
      await expectNextRunToFinish(copy);
    }
  });

  test('that meets a full disk at any step fails with the old pair whole', async () => {
    const original = settings();
    await STARTS[start](original);
    const before = servedKey(original);
    for (let failAt = 0, steps = 1; failAt < steps; failAt++) {
      const cert = copyOf(original);
      steps = 0;
      watch.beforeChange = () => {
        if (steps++ === failAt) throw Object.assign(new Error('full'), { code: 'ENOSPC' });
      };
      const error = await installPair(cert, fresh, me).catch((caught) => caught);
      watch.beforeChange = undefined;
      if (error) steps++;
      expect(error?.code ?? 'ENOSPC').toBe('ENOSPC');
      expect(servedKey(cert)).toBe(error ? before : fresh.keyPem);
      await expectNextRunToFinish(cert);
    }
  });
});
