// Bundles certkeep and its dependencies into dist/, split so that each run loads only what it uses.
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { execFileSync } from 'node:child_process';
import { build } from 'esbuild';
import { bytecodeOf } from './bytecode.js';
import { toCommonJs } from './commonjs.js';
import { coreInOnePiece } from './core.js';
import launcher from './launcher.cjs';
import { withoutUnusedParts } from './trim.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const dist = join(root, 'dist');
const entryPoints = { certkeep: 'src/cli/main.ts', index: 'providers/index.ts' };
const target = 'node20.19';
const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));

/** The bundled packages' licences ask that their text goes with them. */
function licencesOf(inputs) {
  const folders = inputs.map((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0]);
  const sections = [...new Set(folders.filter(Boolean))].sort().map((folder) => {
    const { name, version, license } = readJson(join(folder, 'package.json'));
    const texts = readdirSync(join(root, folder))
      .filter((file) => /^(licen[cs]e|notice)/i.test(file))
      .map((file) => readFileSync(join(root, folder, file), 'utf8').trim());
    return [`${name} ${version} (${license})`, ...texts].join('\n\n');
  });
  return `${sections.join(`\n\n${'-'.repeat(80)}\n\n`)}\n`;
}

/** Replaces a file in one step, so that a certkeep starting from dist/ never reads half of it. */
function publish(path, contents) {
  const temporary = `${path}.${process.pid}`;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(temporary, contents);
  chmodSync(temporary, path.endsWith('certkeep.cjs') ? 0o755 : 0o644);
  renameSync(temporary, path);
}

const { outputFiles, metafile } = await build({
  absWorkingDir: root,
  entryPoints,
  outdir: join(dist, 'chunks'),
  entryNames: '[name]-[hash]',
  outExtension: { '.js': '.cjs' },
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target,
  minifySyntax: true,
  legalComments: 'none',
  external: ['pg-native'],
  define: { CERTKEEP_VERSION: JSON.stringify(readJson('package.json').version) },
  plugins: [withoutUnusedParts, await coreInOnePiece(root)],
  metafile: true,
  write: false,
});

async function publishChunk({ path, text }) {
  const source = await toCommonJs(text, target);
  publish(path, source);
  const bytecode = bytecodeOf(path, source);
  if (bytecode) publish(launcher.bytecodePath(path), bytecode);
}

await Promise.all(outputFiles.map(publishChunk));
const [command, library] = Object.values(entryPoints).map((source) =>
  Object.entries(metafile.outputs).find(([, { entryPoint }]) => entryPoint === source),
);
const chunkOf = ([path]) => `'./chunks/${basename(path)}'`;
const start = `load(join(__dirname, ${chunkOf(command)})).main();\n`;
const loader = readFileSync(join(root, 'scripts/launcher.cjs'), 'utf8');
publish(join(dist, 'certkeep.cjs'), `#!/usr/bin/env node\n${loader}${start}`);
publish(
  join(dist, 'index.js'),
  `import chunk from ${chunkOf(library)};\nexport const { ${library[1].exports.join(', ')} } = chunk;\n`,
);
publish(join(dist, 'THIRD-PARTY-LICENSES.txt'), licencesOf(Object.keys(metafile.inputs)));

// A release drops every old chunk. Otherwise recent ones stay, for a certkeep that is still running.
const release = process.argv.includes('--release');
const current = new Set(outputFiles.flatMap(({ path }) => [path, launcher.bytecodePath(path)]));
const built = ['chunks', 'bytecode'].flatMap((folder) =>
  readdirSync(join(dist, folder)).map((name) => join(dist, folder, name)),
);
for (const path of built) {
  const age = Date.now() - (statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0);
  if (!current.has(path) && (release || age > 600_000)) rmSync(path, { force: true });
}

if (release || !existsSync(join(dist, 'types'))) {
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const flags = '--ignoreConfig --noCheck --declaration --emitDeclarationOnly --rootDir .';
  const args = [tsc, ...flags.split(' '), '--outDir', 'dist/types', 'providers/index.ts'];
  execFileSync(process.execPath, args, { cwd: root, stdio: 'inherit' });
}
