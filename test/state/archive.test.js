import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { openArchive, readArchive } from '../../src/state/archive.js';
import { temporaryFor } from '../../src/system/files.js';
import { newAgeKey } from '../config/support.js';
import { createHost, NAME } from '../reconcile/support.js';
import { certkeep, tempDir } from '../support/cli.js';

const entries = new Map([['a/key.pem', 'text']]);

async function newArchive() {
  const { identity, recipient } = await newAgeKey();
  const directory = tempDir();
  const [file, key] = ['certs.age', 'key.txt'].map((name) => join(directory, name));
  fs.writeFileSync(key, identity);
  const write = async (path = file) => (await openArchive(path, [recipient]))(entries, 0);
  await write();
  return { file, key, recipient, write };
}

test('each --recipient can open the backup', async () => {
  const [one, other] = [await newArchive(), await newArchive()];
  const host = createHost();
  await (await host.open({ [NAME]: {} })).run();
  const args = ['backup', one.file, '--recipient', one.recipient, '--recipient', other.recipient];
  expect((await certkeep(args, { cwd: host.path() })).status).toBe(0);
  for (const { key } of [one, other]) {
    expect((await readArchive(one.file, key)).get(`${NAME}/key.pem`)).toBe(host.live('key.pem'));
  }
});

test('a file that something else has encrypted with age is not replaced', async () => {
  const { file, recipient, write } = await newArchive();
  await write();
  execFileSync('age', ['-r', recipient, '-o', file], { input: 'the only copy' });
  await expect(write()).rejects.toThrow('exists, and is not a backup');
});

test('a directory that is missing is named', async () => {
  const { file, write } = await newArchive();
  const missing = join(dirname(file), 'missing');
  await expect(write(join(missing, 'certs.age'))).rejects.toThrow(`${missing} does not exist`);
});

test('what a killed backup has left is removed by the next, and nothing else', async () => {
  const { file, write } = await newArchive();
  const leftovers = [file, `${file}.other`].map(temporaryFor);
  for (const path of leftovers) fs.writeFileSync(path, 'half');
  await write();
  expect(leftovers.map((path) => fs.existsSync(path))).toEqual([false, true]);
});

test('another key is told from damage to the header or the body', async () => {
  const [{ file, key }, other] = [await newArchive(), await newArchive()];
  await expect(readArchive(file, other.key)).rejects.toMatchObject({
    code: 'backup-sealed',
    message: expect.stringContaining('another key'),
  });
  const whole = fs.readFileSync(file);
  const flipped = (at) => whole.map((byte, index) => (index === at ? byte ^ 1 : byte));
  const mac = whole.indexOf('\n--- ') + 9;
  for (const bytes of [whole.subarray(0, 90), whole.subarray(0, -1), flipped(mac), flipped(999)]) {
    fs.writeFileSync(file, bytes);
    await expect(readArchive(file, key)).rejects.toMatchObject({
      code: 'bad-backup',
      message: expect.stringContaining('is damaged or cut short'),
    });
  }
});

test('a mistyped key is named, and not shown', async () => {
  const { file, key } = await newArchive();
  const mistyped = fs.readFileSync(key, 'utf8').slice(0, -1);
  fs.writeFileSync(key, mistyped);
  const { message } = await readArchive(file, key).catch((error) => error);
  expect(message).toContain('mistyped');
  expect(message).not.toContain(mistyped);
});

test('a backup and a key that have changed places are refused as such', async () => {
  const { file, key } = await newArchive();
  await expect(readArchive(key, file)).rejects.toThrow(`${key} is not encrypted with age`);
  await expect(readArchive(file, file)).rejects.toMatchObject({
    code: 'backup-sealed',
    hint: expect.stringContaining('age -d'),
  });
});
