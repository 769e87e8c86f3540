import { spawnSync } from 'node:child_process';
import { cpSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, tempDir } from '../support/cli.js';

const lacks = (program) => spawnSync(program, ['--version']).status !== 0;

test.skipIf(lacks('systemd-analyze'))('systemd finds no fault in the units (needs systemd)', () => {
  const directory = tempDir();
  cpSync(join(ROOT, 'packaging/systemd'), directory, { recursive: true });
  const wait = 'certkeep-wait@example.org.service';
  const user = `[Unit]\nRequires=${wait}\nAfter=${wait}\n[Service]\nExecStart=/bin/sh\n`;
  writeFileSync(join(directory, 'certkeep-user.service'), user);
  const units = readdirSync(directory)
    .filter((name) => !name.endsWith('.d'))
    .map((name) => join(directory, name));
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', '--man=no', ...units], {
    encoding: 'utf8',
  });
  expect(stderr).not.toContain('certkeep');
  expect(status).toBe(0);
});
