// `npm run package`: the .deb and the tarball, each with its own Node. docs/install.md has the flags.
import { createHash } from 'node:crypto';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { describeNode } from './package/node.js';
import { ROOT, build, installDependencies } from './setup.js';

const OPTIONS = {
  node: { type: 'string', default: process.execPath },
  'node-licence': { type: 'string' },
  out: { type: 'string', default: join(ROOT, '.cache/packages') },
  only: { type: 'string' },
  revision: { type: 'string', default: '1' },
  compression: { type: 'string', default: 'xz' },
  'no-build': { type: 'boolean' },
};
const ALLOWED = {
  only: [/^(deb|tarball)$/, 'deb or tarball'],
  compression: [/^(xz|gzip|none)$/, 'xz, gzip or none'],
  revision: [/^\d[\w.+~]*$/, 'a Debian revision, such as 2'],
};

function readFlags() {
  const { values } = parseArgs({ options: OPTIONS });
  for (const [name, [pattern, words]] of Object.entries(ALLOWED)) {
    const value = values[name];
    if (value !== undefined && !pattern.test(value)) throw new Error(`--${name} takes ${words}`);
  }
  return values;
}

function writeChecksums(directory, names) {
  const sumOf = (name) => createHash('sha256').update(readFileSync(join(directory, name)));
  const lines = names.map((name) => `${sumOf(name).digest('hex')}  ${name}\n`);
  writeFileSync(join(directory, 'SHA256SUMS'), lines.join(''));
}

async function main(work) {
  const flags = readFlags();
  const node = describeNode(flags.node, flags['node-licence']);
  installDependencies();
  if (!flags['no-build']) build('--release');
  // These need the dependencies.
  const { gatherContents } = await import('./package/contents.js');
  const { buildDeb, buildTarball } = await import('./package/archives.js');

  const out = resolve(flags.out);
  mkdirSync(out, { recursive: true });
  process.umask(0o022);
  const contents = await gatherContents(node);
  const settings = { ...flags, out, work };
  const names = [];
  if (flags.only !== 'tarball') names.push(buildDeb(contents, settings));
  if (flags.only !== 'deb') names.push(buildTarball(contents, settings));
  const sbom = `certkeep-${contents.version}-linux-${node.arch}.cdx.json`;
  writeFileSync(join(out, sbom), contents.sbom);
  writeChecksums(out, [...names, sbom]);
  for (const name of [...names, sbom, 'SHA256SUMS']) console.log(join(out, name));
}

const work = mkdtempSync(join(tmpdir(), 'certkeep-package-'));
try {
  await main(work);
} catch (error) {
  console.error(`cannot package: ${error.message}`);
  process.exitCode = 1;
} finally {
  rmSync(work, { recursive: true, force: true });
}
