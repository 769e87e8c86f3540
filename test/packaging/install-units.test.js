import { existsSync, readFileSync, readlinkSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certkeep, CLI, tempDir } from '../support/cli.js';

const install = (directory, ...flags) => certkeep(['install-units', '--dir', directory, ...flags]);
const read = (...path) => readFileSync(join(...path), 'utf8');

test('the units name this Node, this copy and the config that was given', async () => {
  const directory = tempDir();
  const { stdout } = await install(directory, '--json', '-c', '/srv/100% tls/certs.yaml');
  const { written, enabled } = JSON.parse(stdout);
  expect(enabled).toBeNull();
  expect(written).toContain(join(directory, 'postfix@.service.d/certkeep.conf'));
  for (const path of written) expect(read(path)).not.toContain('/usr/bin/env');
  expect(read(directory, 'certkeep.service')).toContain(
    `Environment="CERTKEEP_CONFIG=/srv/100%% tls/certs.yaml"\nExecStart="${process.execPath}" "${CLI}" daemon\n`,
  );
  expect(read(directory, 'certkeep.path')).toContain('PathChanged=/srv/100%% tls/certs.yaml\n');
});

test("someone's own unit is kept, and a masked one stays masked", async () => {
  const directory = tempDir();
  writeFileSync(join(directory, 'certkeep.service'), '[Service]\nUser=acme\n');
  symlinkSync('/dev/null', join(directory, 'certkeep-issue.timer'));
  expect((await install(directory)).stderr).toContain('kept as .old');
  expect((await install(directory)).stderr).not.toContain('.old');
  expect(read(directory, 'certkeep.service.old')).toContain('User=acme');
  expect(readlinkSync(join(directory, 'certkeep-issue.timer'))).toBe('/dev/null');
});

test('a path that a unit cannot hold is refused, and nothing is written', async () => {
  const directory = join(tempDir(), 'units');
  const { status, stderr } = await install(directory, '-c', '/srv/a\nb.yaml');
  expect([status, existsSync(directory)]).toEqual([2, false]);
  expect(stderr).toContain('a unit cannot name the path');
});
