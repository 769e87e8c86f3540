import { execFile } from 'node:child_process';
import { cpSync, existsSync, readFileSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, test } from 'vitest';
import { ROOT, tempDir } from '../support/cli.js';
import { createSite, dnsChallenge, useServers } from './site.js';

const servers = useServers();
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const run = promisify(execFile);
let prefix;
let installed;

// Packs a copy, because packing rebuilds the dist/ that other tests are running.
beforeAll(async () => {
  const copy = tempDir();
  const skipped = ['.git', '.cache', 'dist', 'node_modules'];
  for (const name of readdirSync(ROOT).filter((entry) => !skipped.includes(entry))) {
    cpSync(join(ROOT, name), join(copy, name), { recursive: true });
  }
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
  const flags = ['--offline', '--no-audit', '--no-update-notifier', '--cache', tempDir()];
  await run('npm', ['pack', ...flags], { cwd: copy });
  prefix = tempDir();
  const tarball = join(copy, `certkeep-${manifest.version}.tgz`);
  await run('npm', ['install', '--global', '--prefix', prefix, ...flags, tarball], { cwd: prefix });
  rmSync(copy, { recursive: true });
  installed = join(prefix, 'lib/node_modules/certkeep');
}, 300_000);

test('certkeep from the tarball gets a webroot and a wildcard certificate', async () => {
  const site = await createSite(servers, {
    'www.example.test': {},
    wildcard: { domain: '*.example.test', ...dnsChallenge(servers.bind) },
  });
  const command = [join(prefix, 'bin/certkeep')];
  expect((await site.run(['--version'], { command })).stdout).toContain(manifest.version);
  await site.issue([], { command });
  expect(site.isIssued('www.example.test') && site.isIssued('wildcard')).toBe(true);
});

test('the tarball holds the example, the licences and the types, and no source', () => {
  const { types } = manifest.exports['.'];
  for (const file of ['certs.example.yaml', 'LICENSE', 'dist/THIRD-PARTY-LICENSES.txt', types]) {
    expect(existsSync(join(installed, file)), file).toBe(true);
  }
  expect(existsSync(join(installed, 'src'))).toBe(false);
});

test("a provider's author can import the contract by the package's name", async () => {
  const project = tempDir();
  symlinkSync(join(installed, '..'), join(project, 'node_modules'));
  const script = "import('certkeep').then((api) => console.log(typeof api.providerContract))";
  const { stdout } = await run(process.execPath, ['-e', script], { cwd: project });
  expect(stdout.trim()).toMatch(/^(function|object)$/);
});
