import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certkeep, ROOT, tempDir, writeConfig } from '../support/cli.js';

const REPORT = `
  const vm = require('node:vm');
  vm.Script = class extends vm.Script {
    constructor(source, options) {
      super(source, options);
      console.error(this.cachedDataRejected ? 'bytecode rejected' : 'bytecode used');
    }
  };`;

/** A copy of the build, and a way to have it issue a certificate and tell how it was loaded. */
function copyOfBuild() {
  const cwd = tempDir();
  cpSync(join(ROOT, 'dist'), join(cwd, 'dist'), { recursive: true });
  writeFileSync(join(cwd, 'report.cjs'), REPORT);
  writeConfig(cwd, { certs: { 'a.test': { server: 'selfsigned' } } });
  return {
    filesIn: (folder) =>
      readdirSync(join(cwd, 'dist', folder)).map((name) => join(cwd, 'dist', folder, name)),
    async issue(...flags) {
      const command = [process.execPath, ...flags, '-r', './report.cjs', 'dist/certkeep.cjs'];
      const { status, stdout, stderr } = await certkeep(['issue'], { cwd, command });
      expect(status, stderr).toBe(0);
      return { stdout, loaded: [...new Set(stderr.match(/(?<=^bytecode )\w+/gm))] };
    },
  };
}

test('the Node that built certkeep runs its bytecode', async () => {
  expect((await copyOfBuild().issue()).loaded).toEqual(['used']);
});

test('a Node whose flags do not fit the bytecode compiles the source', async () => {
  const { stdout, loaded } = await copyOfBuild().issue('--no-lazy');
  expect(loaded).toEqual(['rejected']);
  expect(stdout).toContain('a.test: issued');
});

test.each([
  ['missing', (path) => rmSync(path)],
  ['empty', (path) => writeFileSync(path, '')],
  ['damaged', (path) => writeFileSync(path, readFileSync(path).fill(0xff, 200))],
])('bytecode that is %s is passed over', async (_, spoil) => {
  const build = copyOfBuild();
  build.filesIn('bytecode').forEach(spoil);
  const { stdout, loaded } = await build.issue();
  expect(loaded).toEqual([]);
  expect(stdout).toContain('a.test: issued');
});

test('a patch to a chunk takes effect, even if the length stays the same', async () => {
  const build = copyOfBuild();
  for (const path of build.filesIn('chunks')) {
    writeFileSync(path, readFileSync(path, 'utf8').replaceAll('valid until', 'VALID UNTIL'));
  }
  expect((await build.issue()).stdout).toContain('VALID UNTIL');
});
