import { execFile, execFileSync } from 'node:child_process';
import { existsSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, describe, expect, test } from 'vitest';
import { canUnpack } from '../../pebble/debian.js';
import { findProgram } from '../../pebble/programs.js';
import { COMMANDS } from '../../src/cli/commands.js';
import { certSchema, globalSchema } from '../../src/config/schema.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';
import { buildPackages, whyNoPackages } from './support.js';

const run = promisify(execFile);
const reason = whyNoPackages() ?? (canUnpack() ? undefined : 'needs dpkg-deb');

describe.skipIf(reason)(`the packages${reason ? ` (${reason})` : ''}`, () => {
  let deb, tarball, sbom, sums, home;

  beforeAll(async () => {
    [deb, tarball, sbom, sums] = await buildPackages('--compression', 'gzip');
    home = join(tempDir(), 'a new place');
    const unpacked = tempDir();
    await run('tar', ['-xf', tarball, '-C', unpacked, '--strip-components=1']);
    renameSync(unpacked, home);
  }, 300_000);

  test('lintian finds no error in the .deb', { timeout: 300_000 }, async () => {
    const { path } = findProgram('lintian');
    const { stdout } = await run(path, ['--show-overrides', '--fail-on', 'none', deb]);
    expect(stdout).toMatch(/^O: .*usr\/lib\/certkeep\/node/m);
    expect(stdout.match(/^E: .*/gm)).toBeNull();
  });

  test('the tarball runs on its own Node, from any place and through a link', async () => {
    const directory = tempDir();
    symlinkSync(join(home, 'bin/certkeep'), join(directory, 'certkeep'));
    writeFileSync(join(directory, 'node'), '#!/bin/sh\nexit 99\n', { mode: 0o755 });
    const copies = [{ path: 'a.p12', content: 'pkcs12' }];
    const config = writeConfig(directory, {
      certs: { 'a.test': { server: 'selfsigned', copies } },
    });
    const env = { PATH: `${directory}:${process.env.PATH}` };
    const issue = await certkeep(['-c', config, 'issue'], { command: ['certkeep'], env });
    expect(issue.status, issue.stderr).toBe(0);
    expect(existsSync(join(directory, 'a.p12'))).toBe(true);
  });

  test('the man pages have every command, flag and option', () => {
    const page = (path) =>
      String(execFileSync('zcat', [join(home, 'share/man', path)])).replace(/\\f[BR]|\\(?=-)/g, '');
    const commands = page('man1/certkeep.1.gz');
    for (const { name, options } of COMMANDS) {
      for (const words of [name, ...options.map(({ flags }) => flags)]) {
        expect(commands).toContain(`.TP\n${words}`);
      }
    }
    const config = page('man5/certs.yaml.5.gz');
    for (const name of Object.keys({ ...globalSchema.entries, ...certSchema.entries })) {
      expect(config).toContain(`.TP\n${name}\n`);
    }
  });

  test('the bill of materials lists what is bundled, each with its licence, and no tool', () => {
    const { bomFormat, components } = JSON.parse(readFileSync(sbom, 'utf8'));
    const [node, ...libraries] = components;
    expect(bomFormat).toBe('CycloneDX');
    expect(node.version).toBe(process.versions.node);
    expect(node.components.map(({ name }) => name)).toContain('openssl');
    const names = libraries.map(({ name }) => name);
    expect(names).toEqual(
      expect.arrayContaining(['acme-client', 'pg', '@aws-sdk/client-route-53']),
    );
    for (const tool of ['vitest', 'esbuild', 'typescript']) expect(names).not.toContain(tool);
    const doc = (name) => readFileSync(join(home, 'share/doc/certkeep', name), 'utf8');
    const licences = doc('THIRD-PARTY-LICENSES.txt');
    expect(
      libraries.filter((each) => !licences.includes(`${each.name} ${each.version} (`)),
    ).toEqual([]);
    expect(doc('NODE-LICENSE.txt')).toContain('OpenSSL');
  });

  test('the checksums cover every file', async () => {
    const { stdout } = await run('sha256sum', ['-c', sums], { cwd: dirname(sums) });
    expect(stdout.match(/: OK$/gm)).toHaveLength(3);
  });

  test('a Node that is too old, is not self-contained or is none is refused', async () => {
    const posingAs = (execPath, node) => {
      const path = join(tempDir(), 'node');
      const answer = JSON.stringify({ execPath, platform: 'linux', versions: { node } });
      writeFileSync(path, `#!/bin/sh\necho '${answer}'\n`, { mode: 0o755 });
      return path;
    };
    for (const [node, words] of [
      [posingAs(process.execPath, '20.9.0'), 'certkeep needs 20.19'],
      [posingAs('/usr/bin/apt-get', '22.0.0'), 'not self-contained: it needs libapt'],
      ['/no/such/node', 'is not a Node that runs here'],
    ]) {
      await expect(buildPackages('--node', node)).rejects.toThrow(words);
    }
  });
});
