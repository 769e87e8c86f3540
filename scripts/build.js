// Bundles certkeep and its dependencies into dist/. "Dependencies" in docs/architecture.md has the layout.
import { execFileSync } from 'node:child_process';
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { swapsForEsbuild } from './swaps.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const dist = join(root, 'dist');
const release = process.argv.includes('--release');
const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));
const quote = JSON.stringify;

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

function bundle(outfile, contents, options) {
  return build({
    absWorkingDir: root,
    stdin: { contents, resolveDir: root },
    outfile,
    bundle: true,
    platform: 'node',
    target: 'node20.19',
    // Names are kept, so that a stack trace can be read.
    minifySyntax: true,
    minifyWhitespace: true,
    lineLimit: 200,
    legalComments: 'none',
    // Neither is ever loaded: `open` is for signing in to Azure with a browser.
    external: ['pg-native', 'open'],
    logOverride: { 'empty-import-meta': 'error' },
    metafile: true,
    write: false,
    ...options,
  });
}

/** Node 20 cannot import TypeScript. */
async function importSource(path) {
  const { outputFiles } = await bundle('unwritten.js', `export * from ${quote(path)};`, {
    format: 'esm',
  });
  return import(`data:text/javascript,${encodeURIComponent(outputFiles[0].text)}`);
}

const { BUNDLES } = await importSource('./src/system/bundles.ts');
/** For each bundle, the names by which the sources import its packages. */
const imported = new Map(Object.keys(BUNDLES).map((name) => [name, new Set()]));

const heavyPackagesApart = {
  name: 'heavy-packages-apart',
  setup(bundler) {
    for (const [name, filter] of Object.entries(BUNDLES)) {
      bundler.onResolve({ filter }, ({ path }) => ({ path, namespace: name }));
      bundler.onLoad({ filter, namespace: name }, ({ path }) => {
        imported.get(name).add(path);
        const loaded = `require('./src/system/bundles.ts').loadBundle(${quote(name)})`;
        return { contents: `module.exports = ${loaded}[${quote(path)}]();`, resolveDir: root };
      });
    }
  },
};

/** A bundle holds the files that an `import` finds, as in the tests, though `require` keeps them lazy. */
const resolvedAsImports = {
  name: 'resolved-as-imports',
  setup(bundler) {
    bundler.onResolve({ filter: /^/ }, ({ importer, path }) =>
      importer === '<stdin>'
        ? bundler.resolve(path, { kind: 'import-statement', resolveDir: root })
        : undefined,
    );
  },
};

const main = await bundle(
  'dist/main.cjs',
  `exports.command = () => require('./src/cli/main.ts');
   exports.library = () => require('./providers/index.ts');`,
  {
    banner: {
      js: `'use strict'; const MAIN_URL = require('node:url').pathToFileURL(__filename).href;`,
    },
    define: {
      CERTKEEP_VERSION: quote(readJson('package.json').version),
      CERTKEEP_MAIN: '__filename',
      'import.meta.url': 'MAIN_URL',
    },
    plugins: [swapsForEsbuild, heavyPackagesApart],
  },
);
const heavy = await Promise.all(
  [...imported].map(([name, paths]) => {
    const lines = [...paths]
      .sort()
      .map((at) => `exports[${quote(at)}] = () => require(${quote(at)});`);
    return bundle(`dist/bundles/${name}.cjs`, lines.join('\n'), { plugins: [resolvedAsImports] });
  }),
);

const results = [...heavy, main];
const merged = (key) => Object.assign({}, ...results.map(({ metafile }) => metafile[key]));
const metafile = { inputs: merged('inputs'), outputs: merged('outputs') };
const exported = Object.keys(await importSource('./providers/index.ts'));

if (release) rmSync(dist, { recursive: true, force: true });
for (const { path, text } of results.flatMap(({ outputFiles }) => outputFiles)) publish(path, text);
publish(join(dist, 'certkeep.cjs'), readFileSync(join(root, 'src/cli/start.cjs')));
publish(
  join(dist, 'index.js'),
  `import main from './main.cjs';\nexport const { ${exported.join(', ')} } = main.library();\n`,
);
publish(join(dist, 'THIRD-PARTY-LICENSES.txt'), licencesOf(Object.keys(metafile.inputs)));
publish(join(root, '.cache/metafile.json'), JSON.stringify(metafile));

if (release || !existsSync(join(dist, 'types'))) {
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const flags = '--ignoreConfig --noCheck --declaration --emitDeclarationOnly --rootDir .';
  const args = [tsc, ...flags.split(' '), '--outDir', 'dist/types', 'providers/index.ts'];
  execFileSync(process.execPath, args, { cwd: root, stdio: 'inherit' });
}
