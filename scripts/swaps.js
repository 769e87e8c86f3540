// The modules of acme-client that certkeep replaces, each as a whole. They load axios, node-forge and
// @peculiar/x509, which are slow to start and of no use to an order. The build and the tests both
// take them from this table.
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('..', import.meta.url));

const SWAPS = new Map([
  ['acme-client/src/axios.js', 'src/acme/slim/axios.ts'],
  ['acme-client/src/crypto/index.js', 'src/acme/slim/crypto.ts'],
  // It is only handed on as an export, which certkeep does not use.
  ['acme-client/src/crypto/forge.js', undefined],
]);

export const swapsForEsbuild = {
  name: 'swaps',
  setup(bundler) {
    bundler.onLoad({ filter: /node_modules[/]acme-client[/]/ }, ({ path }) => {
      const original = path.split('node_modules/').at(-1);
      if (!SWAPS.has(original)) return undefined;
      const standIn = SWAPS.get(original);
      if (!standIn) return { contents: '' };
      return { contents: `module.exports = require(${JSON.stringify(join(root, standIn))});` };
    });
  },
};

/** What a stand-in imports must be the tests' own copy, or there would be two of each error class. */
const sourcesStayOutside = {
  name: 'sources-stay-outside',
  setup(bundler) {
    bundler.onResolve({ filter: /^[.]/ }, ({ importer, path, resolveDir }) =>
      [...SWAPS.values()].includes(relative(root, importer))
        ? { path: join(resolveDir, path).replace(/\.js$/, '.ts'), external: true }
        : undefined,
    );
  },
};

const SWAPPED = '\0acme-client';

/** Vitest leaves a package's own `require` to Node, so it is given acme-client as a bundle. */
export const swapsForVitest = {
  name: 'swaps',
  enforce: 'pre',
  resolveId: (name) => (name === 'acme-client' ? SWAPPED : undefined),
  async load(id) {
    if (id !== SWAPPED) return undefined;
    const { outputFiles } = await build({
      stdin: { contents: "export { axios, Client } from 'acme-client';", resolveDir: root },
      bundle: true,
      format: 'esm',
      platform: 'node',
      banner: {
        js: `const require = process.getBuiltinModule('node:module').createRequire(${JSON.stringify(root)});`,
      },
      plugins: [swapsForEsbuild, sourcesStayOutside],
      write: false,
    });
    return outputFiles[0].text;
  },
};
