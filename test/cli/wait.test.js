import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';

const LOCAL = { server: 'selfsigned' };
const waitFor = (config, name) => certkeep(['-c', config, 'wait', '--timeout', '0', name]);

test("another certificate's typo is only a warning, and its own is exit 2", async () => {
  const directory = tempDir();
  await certkeep(['-c', writeConfig(directory, { certs: { 'a.test': LOCAL } }), 'issue']);
  const certs = { 'a.test': LOCAL, 'b.test': { ...LOCAL, gruop: 'x' }, 'c.test': LOCAL };
  const config = writeConfig(directory, { certs });
  const { status, stderr } = await waitFor(config, 'a.test');
  expect(status).toBe(0);
  expect(stderr).toContain('gruop');
  expect((await waitFor(config, 'b.test')).status).toBe(2);
  expect((await waitFor(config, 'c.test')).status).toBe(1);
});

test('a copy whose password is out of reach counts only while it is there', async () => {
  const directory = tempDir();
  writeFileSync(join(directory, 'p12'), 'sesame');
  const copy = { path: 'a.p12', content: 'pkcs12', passwordFile: '$CREDENTIALS_DIRECTORY/p12' };
  const config = writeConfig(directory, { certs: { 'a.test': { ...LOCAL, copies: [copy] } } });
  const issue = (...flags) => certkeep(['-c', config, 'issue', ...flags], { env });
  let env = { CREDENTIALS_DIRECTORY: directory };
  await issue();
  expect((await waitFor(config, 'a.test')).status).toBe(0);

  // Without the password, a new pair goes live and its copy stays behind.
  env = {};
  await issue('--force');
  expect((await waitFor(config, 'a.test')).stderr).toContain('its copies are not written');
  env = { CREDENTIALS_DIRECTORY: directory };
  await issue();
  expect((await waitFor(config, 'a.test')).status).toBe(0);

  rmSync(join(directory, 'a.p12'));
  expect((await waitFor(config, 'a.test')).status).toBe(1);
});
