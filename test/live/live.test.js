import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { installPair, liveIsInOrder, readLive, repairLive } from '../../src/live/live.js';
import { createPlaceholder } from '../../src/x509/placeholder.js';
import { tempDir } from '../support/cli.js';
import { FILES, isRoot, me, modeOf, newPair, NOBODY, read, settings } from './support.js';

const [first, second, third] = await Promise.all([newPair(), newPair(), newPair()]);
const nobody = { uid: NOBODY, gid: NOBODY };
const generations = (cert) => fs.readdirSync(cert.directory).filter((n) => n.startsWith('.gen-'));

async function installed(overrides, ownership = me) {
  const cert = settings(overrides);
  await installPair(cert, first, ownership);
  return cert;
}

function drop(cert, name, text) {
  fs.rmSync(join(cert.directory, name));
  fs.writeFileSync(join(cert.directory, name), text);
}

describe('installing', () => {
  test('gives five links and the designed modes under umask 077', async () => {
    const before = process.umask(0o077);
    const cert = await installed().finally(() => process.umask(before));
    expect(FILES.map((name) => read(cert.directory, name))).toEqual([
      first.keyPem,
      first.fullchainPem,
      first.chain,
      first.fullchainPem,
      first.keyPem + first.fullchainPem,
    ]);
    for (const name of FILES) {
      expect(fs.readlinkSync(join(cert.directory, name))).toBe(`.current/${name}`);
      expect(modeOf(join(cert.directory, name))).toBe(0o640);
    }
    expect(modeOf(dirname(cert.directory))).toBe(0o755);
    expect(modeOf(cert.directory)).toBe(0o750);
    expect(modeOf(join(cert.directory, '.current'))).toBe(0o755);
    expect(readLive(cert.directory).managed).toBe(true);
    expect(liveIsInOrder(cert, me)).toBe(true);
  });

  test("keeps someone else's files that make no usable pair", async () => {
    const cert = settings();
    fs.mkdirSync(cert.directory, { recursive: true });
    fs.writeFileSync(join(cert.directory, 'key.pem'), second.keyPem);
    fs.writeFileSync(join(cert.directory, 'fullchain.pem'), third.fullchainPem);
    await installPair(cert, first, me);
    expect(readLive(cert.directory)).toMatchObject({
      managed: true,
      pair: { keyPem: first.keyPem },
    });
    const kept = fs.readdirSync(cert.directory).filter((name) => name.includes('.unusable-'));
    expect(kept.sort().map((name) => read(cert.directory, name))).toEqual([
      third.fullchainPem,
      second.keyPem,
    ]);
  });

  test('keeps the directory itself and one earlier generation', async () => {
    const cert = await installed();
    const { ino } = fs.statSync(cert.directory);
    await installPair(cert, second, me);
    await installPair(cert, third, me);
    expect(fs.statSync(cert.directory).ino).toBe(ino);
    const keys = generations(cert).map((name) => read(cert.directory, name, 'key.pem'));
    expect(keys).toEqual([second.keyPem, third.keyPem]);
  });

  test('leaves links that resolve wherever the directory is mounted', async () => {
    const cert = await installed();
    const elsewhere = join(tempDir(), 'mounted');
    fs.renameSync(cert.directory, elsewhere);
    expect(read(elsewhere, 'key.pem')).toBe(first.keyPem);
  });

  test('gives a placeholder a chain file that is not empty', async () => {
    const cert = settings();
    const pair = await createPlaceholder({ ...cert, keyType: 'ec256', now: Date.now() });
    await installPair(cert, pair, me);
    expect(read(cert.directory, 'chain.pem')).toBe(pair.fullchainPem);
  });

  test('keeps the old pair if the hooks cannot be recorded', async () => {
    const cert = await installed();
    const record = () => Promise.reject(new Error('no room'));
    await expect(installPair(cert, second, me, record)).rejects.toThrow('no room');
    expect(read(cert.directory, 'key.pem')).toBe(first.keyPem);
    expect(generations(cert)).toHaveLength(1);
  });

  test('refuses a certificate for another key', async () => {
    const cert = await installed();
    const wrong = { ...second, keyPem: third.keyPem };
    await expect(installPair(cert, wrong, me)).rejects.toMatchObject({ code: 'key-mismatch' });
    expect(read(cert.directory, 'key.pem')).toBe(first.keyPem);
  });

  test('replaces the empty directory that Docker leaves for a missing file', async () => {
    const cert = settings();
    fs.mkdirSync(join(cert.directory, 'key.pem'), { recursive: true });
    await installPair(cert, first, me);
    expect(readLive(cert.directory).managed).toBe(true);
  });
});

describe('reading', () => {
  test('finds nothing where there is no directory, or no matching pair', async () => {
    expect(readLive(settings().directory)).toBeUndefined();
    const cert = await installed();
    fs.writeFileSync(join(cert.directory, 'key.pem'), second.keyPem);
    fs.writeFileSync(join(cert.directory, 'full.pem'), second.keyPem + first.fullchainPem);
    expect(readLive(cert.directory)).toBeUndefined();
  });

  test('prefers a pair that was dropped over the links', async () => {
    const cert = await installed();
    drop(cert, 'key.pem', second.keyPem);
    drop(cert, 'fullchain.pem', second.fullchainPem);
    expect(readLive(cert.directory)).toMatchObject({
      managed: false,
      pair: { keyPem: second.keyPem },
    });
  });

  test('falls back on its own pair when what was dropped does not match', async () => {
    const cert = await installed();
    drop(cert, 'key.pem', second.keyPem);
    expect(readLive(cert.directory)).toMatchObject({
      managed: false,
      pair: { keyPem: first.keyPem },
    });
  });

  test.each([
    ['deleted', (path) => fs.rmSync(path)],
    ['written through its link', (path) => fs.writeFileSync(path, 'x')],
    ['a FIFO', (path) => execFileSync('sh', ['-c', 'rm "$0"; mkfifo "$0"', path])],
    ['huge', (path) => fs.truncateSync(path, 2 ** 30)],
  ])('asks for a new installation when chain.pem is %s', async (_, damage) => {
    const cert = await installed();
    damage(join(cert.directory, 'chain.pem'));
    const live = readLive(cert.directory);
    expect(live.managed).toBe(false);
    await installPair(cert, live.pair, me);
    expect(readLive(cert.directory).managed).toBe(true);
  });

  test('adopts a chain that is out of order, and keeps a stray key out of it', async () => {
    const cert = await installed();
    drop(cert, 'key.pem', second.keyPem);
    drop(
      cert,
      'fullchain.pem',
      second.keyPem + second.leaf + second.leaf + second.root + second.chain,
    );
    await installPair(cert, readLive(cert.directory).pair, me);
    expect(read(cert.directory, 'fullchain.pem')).toBe(second.fullchainPem + second.root);
  });
});

describe('repairing', () => {
  test('puts modes right', async () => {
    const cert = await installed();
    for (const [name, mode] of [
      ['.', 0o750],
      ['.current', 0o755],
      ['key.pem', 0o640],
    ]) {
      fs.chmodSync(join(cert.directory, name), 0o770);
      expect(liveIsInOrder(cert, me)).toBe(false);
      await repairLive(cert, me);
      expect(modeOf(join(cert.directory, name))).toBe(mode);
    }
  });

  test("leaves the mask of a postRun's ACL, but not access for everyone", async () => {
    const postRun = `setfacl -m u:${NOBODY}:rwx . && setfacl -m u:${NOBODY}:rw *.pem`;
    const cert = await installed({ postRun });
    execFileSync('sh', ['-c', postRun], { cwd: cert.directory });
    expect(liveIsInOrder(cert, me)).toBe(true);
    fs.chmodSync(join(cert.directory, 'full.pem'), 0o644);
    await repairLive(cert, me);
    expect(modeOf(join(cert.directory, 'full.pem'))).toBe(0o640);
    const acl = execFileSync('getfacl', ['-n', '.', 'key.pem'], { cwd: cert.directory });
    expect(String(acl)).toMatch(/user:65534:rwx\n[^]*user:65534:rw-\n/);
  });

  test.skipIf(!isRoot)('gives the files to a new owner (needs root)', async () => {
    const cert = await installed();
    expect(liveIsInOrder(cert, nobody)).toBe(false);
    await repairLive(cert, nobody);
    expect(fs.statSync(join(cert.directory, 'key.pem'))).toMatchObject(nobody);
    expect(liveIsInOrder(cert, nobody)).toBe(true);
  });
});

describe("links planted by the directory's owner", () => {
  function otherFiles() {
    const directory = tempDir();
    fs.writeFileSync(join(directory, 'key.pem'), third.keyPem, { mode: 0o600 });
    fs.writeFileSync(join(directory, 'fullchain.pem'), third.fullchainPem, { mode: 0o600 });
    return directory;
  }

  test.each(['.current', '.gen-1', '.gen-2', '.new-link', 'key.pem', '.gen-1/key.pem'])(
    'at %s are not written through',
    async (name) => {
      const [cert, other] = [await installed(), otherFiles()];
      fs.rmSync(join(cert.directory, name), { recursive: true, force: true });
      fs.symlinkSync(
        name.endsWith('.pem') ? join(other, 'key.pem') : other,
        join(cert.directory, name),
      );
      await repairLive(cert, me);
      for (const pair of [first, second]) await installPair(cert, pair, me);
      expect(read(cert.directory, 'key.pem')).toBe(second.keyPem);
      expect(fs.readdirSync(other)).toEqual(['fullchain.pem', 'key.pem']);
      expect(read(other, 'key.pem')).toBe(third.keyPem);
      expect(modeOf(join(other, 'key.pem'))).toBe(0o600);
    },
  );

  test('in place of the directory are refused', async () => {
    const cert = settings();
    fs.mkdirSync(dirname(cert.directory));
    fs.symlinkSync(otherFiles(), cert.directory);
    expect(readLive(cert.directory)).toBeUndefined();
    await expect(installPair(cert, first, me)).rejects.toMatchObject({ code: 'unsafe-link' });
  });

  test.skipIf(!isRoot)("do not get another user's key adopted (needs root)", async () => {
    const [cert, other] = [await installed({}, nobody), otherFiles()];
    for (const name of ['key.pem', 'fullchain.pem']) {
      fs.rmSync(join(cert.directory, name));
      fs.symlinkSync(join(other, name), join(cert.directory, name));
    }
    expect(readLive(cert.directory).pair.keyPem).toBe(first.keyPem);
  });
});
