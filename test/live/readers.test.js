import { execFileSync, spawnSync } from 'node:child_process';
import { chmodSync, chownSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { installPair } from '../../src/live/live.js';
import { accessOf, allows, READ, checkReaders } from '../../src/live/readers.js';
import { tempDir } from '../support/cli.js';
import { isRoot, me, newPair, NOBODY, settings } from './support.js';

const pair = await newPair();
// Any user but the one who runs the tests.
const reader = me.uid === NOBODY ? 'daemon' : 'nobody';

async function installed(ownership = me) {
  const cert = settings({ readers: [reader] });
  await installPair(cert, pair, ownership);
  return cert;
}

test('a reader who is shut out is told a fix, and the fix works', async () => {
  const cert = await installed();
  const [error] = await checkReaders(cert);
  expect(error.code).toBe('reader-denied');
  expect(error.message).toContain(`"${reader}" cannot enter ${cert.directory}`);
  execFileSync('sh', ['-c', error.hint.split('postRun: ')[1]], { cwd: cert.directory });
  expect(await checkReaders(cert)).toEqual([]);
});

test('access to the directory alone is not enough', async () => {
  const cert = await installed();
  execFileSync('setfacl', ['-m', `u:${reader}:rx`, cert.directory]);
  expect((await checkReaders(cert))[0].message).toMatch(/cannot read .*key\.pem/);
});

test('a closed directory higher up is named', async () => {
  const cert = await installed();
  chmodSync(dirname(cert.directory), 0o700);
  expect((await checkReaders(cert))[0].hint).toContain(`:x ${dirname(cert.directory)}`);
});

test('before the first run it goes by the config', async () => {
  const [error] = await checkReaders(settings({ readers: [reader] }));
  expect(error.message).toContain('will not be able to');
  expect(await checkReaders(settings({ readers: [reader], postRun: 'setfacl …' }))).toEqual([]);
});

test('an unknown reader is named', async () => {
  const errors = await checkReaders(settings({ readers: ['no-such-user', 'root'] }));
  expect(errors.map(({ code }) => code)).toEqual(['unknown-user']);
});

describe.skipIf(!isRoot)('as root', () => {
  test('a reader gets in through the group', async () => {
    expect(await checkReaders(await installed({ uid: 0, gid: NOBODY }))).toEqual([]);
  });

  test('the verdict on any mode and ACL is the same as the kernel gives', async () => {
    const path = join(tempDir(), 'file');
    writeFileSync(path, '');
    const id = fc.constantFrom(0, NOBODY);
    const entry = fc.tuple(fc.constantFrom('u:65534', 'g:65534', 'u:1', 'g:', 'm:'), fc.nat(7));
    const check = async (uid, gid, mode, entries) => {
      execFileSync('setfacl', ['-b', path]);
      chownSync(path, uid, gid);
      chmodSync(path, mode);
      const acl = entries.map((parts) => parts.join(':')).join();
      if (acl) execFileSync('setfacl', ['-m', acl, path]);
      const user = { uid: NOBODY, gid: NOBODY };
      const kernel = spawnSync('cat', [path], user).status === 0;
      expect(allows(await accessOf(path), { ...user, groups: [NOBODY] }, READ)).toBe(kernel);
    };
    const entries = fc.array(entry, { maxLength: 3 });
    await fc.assert(fc.asyncProperty(id, id, fc.nat(0o777), entries, check), { seed: 5 });
  });
});
