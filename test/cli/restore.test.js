import { chmodSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { newAgeKey } from '../config/support.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';

const { identity } = await newAgeKey();

async function restore(file, identityFile) {
  const cwd = tempDir();
  writeConfig(cwd, { certs: { 'a.test': { server: 'selfsigned' } } });
  writeFileSync(join(cwd, 'certs.age'), 'age-encryption.org/v1\n');
  writeFileSync(join(cwd, 'key.txt'), identity);
  writeFileSync(join(cwd, 'closed'), '');
  chmodSync(join(cwd, 'closed'), 0);
  mkdirSync(join(cwd, 'folder'));
  const args = ['restore', file, '--identity', identityFile, '--json'];
  const { status, stderr } = await certkeep(args, { cwd });
  expect(readdirSync(cwd)).not.toContain('state');
  return { status, ...JSON.parse(stderr) };
}

test.each([
  ['gone.age', 'key.txt', 'the backup gone.age does not exist', 'certkeep backup'],
  ['key.txt/a', 'key.txt', 'the backup key.txt/a does not exist', 'certkeep backup'],
  ['folder', 'key.txt', 'the backup folder is a directory', 'certkeep backup'],
  ['certs.age', 'gone.txt', 'the identity gone.txt does not exist', '--identity'],
  ['certs.age', 'folder', 'the identity folder is a directory', '--identity'],
])('restore %s --identity %s says which file is at fault', async (file, key, message, hint) => {
  expect(await restore(file, key)).toMatchObject({
    status: 2,
    code: 'bad-usage',
    message,
    hint: expect.stringContaining(hint),
  });
});

test.skipIf(process.geteuid() === 0).each([
  ['closed', 'key.txt', 'the backup closed may not be read'],
  ['certs.age', 'closed', 'the identity closed may not be read'],
])('restore %s --identity %s says which file is closed to it', async (file, key, message) => {
  expect(await restore(file, key)).toMatchObject({ status: 1, code: 'permission-denied', message });
});

test('a secret key given in place of its file is not shown', async () => {
  const result = await restore('certs.age', identity);
  expect(JSON.stringify(result)).not.toContain(identity);
  expect(result).toMatchObject({ status: 2, code: 'bad-usage' });
});
