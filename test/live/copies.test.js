import { execFileSync } from 'node:child_process';
import { createPrivateKey } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { findProgram } from '../../pebble/servers.js';
import { copiesInOrder, writeCopies } from '../../src/live/copies.js';
import { splitChain } from '../../src/x509/pair.js';
import { createPkcs12, pkcs12Holds } from '../../src/x509/pkcs12.js';
import { tempDir } from '../support/cli.js';
import { context, isRoot, modeOf, newPair, NOBODY, read, settings } from './support.js';

const [pair, renewed] = await Promise.all([newPair(), newPair()]);
const copyOf = (content, more) => ({
  path: join(tempDir(), content),
  content,
  mode: 0o400,
  restartServices: [content],
  ...more,
});

test.each([
  ['key', pair.keyPem],
  ['leaf', pair.leaf],
  ['chain', pair.chain],
  ['fullchain', pair.fullchainPem],
  ['full', pair.keyPem + pair.fullchainPem],
])('a copy of %s is a regular file that is written once', async (content, text) => {
  const copy = copyOf(content, { path: join(tempDir(), 'new', 'copy') });
  const cert = settings({ copies: [copy] });
  expect(await copiesInOrder(cert, pair, context)).toBe(false);
  expect(await writeCopies(cert, pair, context)).toEqual([content]);
  expect(read(copy.path)).toBe(text);
  expect(fs.lstatSync(copy.path).mode).toBe(0o100400);
  expect(await copiesInOrder(cert, pair, context)).toBe(true);
  expect(await writeCopies(cert, pair, context)).toEqual([]);
});

test.each([
  ['content', (path) => fs.writeFileSync(path, 'x')],
  ['mode', (path) => fs.chmodSync(path, 0o644)],
  ['kind', (path) => execFileSync('sh', ['-c', 'mv "$0" "$0.real"; ln -s "$0.real" "$0"', path])],
])('a copy whose %s has drifted is put right, and only its service restarts', async (_, drift) => {
  const copy = copyOf('key', { mode: 0o600 });
  const cert = settings({ copies: [copy, copyOf('leaf')] });
  await writeCopies(cert, pair, context);
  drift(copy.path);
  expect(await copiesInOrder(cert, pair, context)).toBe(false);
  expect(await writeCopies(cert, pair, context)).toEqual(['key']);
  expect([read(copy.path), fs.lstatSync(copy.path).mode]).toEqual([pair.keyPem, 0o100600]);
});

test('what a killed write left behind is removed, and nothing else', async () => {
  const directory = tempDir();
  for (const name of ['key', 'other'])
    fs.writeFileSync(join(directory, `.${name}.0123456789ab.tmp`), '');
  await writeCopies(
    settings({ copies: [copyOf('key', { path: join(directory, 'key') })] }),
    pair,
    context,
  );
  expect(fs.readdirSync(directory)).toEqual(['.other.0123456789ab.tmp', 'key']);
});

test('a failed copy is named by its real path, and does not stop the others', async () => {
  const [bad, good] = [copyOf('key'), copyOf('leaf')];
  fs.mkdirSync(bad.path);
  const error = await writeCopies(settings({ copies: [bad, good] }), pair, context).catch((e) => e);
  expect(error).toMatchObject({ code: 'copy-failed', message: expect.stringContaining(bad.path) });
  expect(error.message).not.toContain('/proc/');
  expect(read(good.path)).toBe(pair.leaf);
});

test.skipIf(!isRoot)('a copy can belong to its service (needs root)', async () => {
  const copy = copyOf('key', { owner: 'nobody' });
  await writeCopies(settings({ copies: [copy] }), pair, context);
  expect([fs.statSync(copy.path).uid, modeOf(copy.path)]).toEqual([NOBODY, 0o400]);
});

test("a link on the way to a copy is followed if it is ours, and not if it is another user's", async () => {
  const [home, target] = [tempDir(), tempDir()];
  fs.symlinkSync(target, join(home, 'tls'));
  const cert = settings({ copies: [copyOf('key', { path: join(home, 'tls', 'key') })] });
  await writeCopies(cert, pair, context);
  expect(read(target, 'key')).toBe(pair.keyPem);
  if (!isRoot) return;
  fs.lchownSync(join(home, 'tls'), NOBODY, NOBODY);
  await expect(writeCopies(cert, renewed, context)).rejects.toThrow('symbolic link');
  expect(read(target, 'key')).toBe(pair.keyPem);
});

describe('PKCS#12', () => {
  function protectedCopy(password) {
    const passwordFile = join(tempDir(), 'password');
    fs.writeFileSync(passwordFile, `${password}\n`, { mode: 0o600 });
    return copyOf('pkcs12', { passwordFile, mode: 0o600 });
  }
  function openssl(path, password) {
    const args = ['pkcs12', '-in', path, '-nodes', '-passin', `pass:${password}`];
    return execFileSync(findProgram('openssl').path, args, { encoding: 'utf8', stdio: 'pipe' });
  }

  test.each([
    ['ec256', 'plain'],
    ['ec384', ''],
    ['rsa2048', 'plain'],
    ['ec256', 'pässwörd 鍵 🔑'],
    ['rsa2048', 'пароль'.repeat(12)],
  ])('openssl opens a %s pair with the password "%s"', async (keyType, password) => {
    const [own, copy] = [
      await newPair({ keyType }),
      password ? protectedCopy(password) : copyOf('pkcs12'),
    ];
    await writeCopies(settings({ copies: [copy] }), own, context);
    const text = openssl(copy.path, password);
    expect(splitChain(text).join('')).toBe(own.fullchainPem);
    expect(createPrivateKey(text).equals(createPrivateKey(own.keyPem))).toBe(true);
    expect(text).toContain('friendlyName: example.test');
    expect(() => openssl(copy.path, 'wrong')).toThrow();
  });

  test('is rewritten for a new pair, a new password or damage, and for nothing else', async () => {
    const copy = protectedCopy('one');
    const cert = settings({ copies: [copy] });
    const expectOneRewrite = async (current) => {
      expect(await writeCopies(cert, current, context)).toEqual(['pkcs12']);
      expect(await writeCopies(cert, current, context)).toEqual([]);
    };
    await expectOneRewrite(pair);
    await expectOneRewrite(renewed);
    fs.writeFileSync(copy.passwordFile, 'two');
    await expectOneRewrite(renewed);
    fs.writeFileSync(copy.path, fs.readFileSync(copy.path).fill(0, 400, 440));
    await expectOneRewrite(renewed);
  });

  test('a change to any one byte is noticed', async () => {
    const contents = { pair, password: 'x', alias: 'a' };
    const file = await createPkcs12(contents);
    const nearAnEnd = fc
      .integer({ min: -100, max: 40 })
      .map((at) => (at + file.length) % file.length);
    const position = fc.oneof(nearAnEnd, fc.nat(file.length - 1));
    fc.assert(
      fc.property(position, fc.integer({ min: 1, max: 255 }), (at, bits) => {
        const damaged = Buffer.from(file);
        damaged[at] ^= bits;
        expect(pkcs12Holds(damaged, contents)).toBe(false);
      }),
      { seed: 12, numRuns: 200 },
    );
  });
});
