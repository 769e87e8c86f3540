// esbuild makes a chunk for each set of entry points that shares code, which cuts what every run
// needs into forty files, and Node takes half a millisecond to find and read each. This plugin has
// every other source file import that core as a whole, so that it stays in one piece.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

/** What a run with nothing due loads, once its command is known. */
const CORE = ['src/cli/issue.ts', 'src/config/load.ts', 'src/acme/issuers.ts'];

async function filesOfCore(root) {
  const withoutLazyParts = {
    name: 'without-lazy-parts',
    setup: (bundler) =>
      bundler.onResolve({ filter: /^/ }, ({ kind }) =>
        kind === 'dynamic-import' ? { external: true } : undefined,
      ),
  };
  const { metafile } = await build({
    absWorkingDir: root,
    entryPoints: CORE,
    outdir: 'unwritten',
    bundle: true,
    platform: 'node',
    packages: 'external',
    plugins: [withoutLazyParts],
    metafile: true,
    write: false,
  });
  return new Set(Object.keys(metafile.inputs).map((path) => join(root, path)));
}

export async function coreInOnePiece(root) {
  const core = await filesOfCore(root);
  const imports = CORE.map((path) => `import ${JSON.stringify(join(root, path))};\n`).join('');
  // acme-client reaches slim/ by `require`, which would put the whole core in slower wrappers.
  return {
    name: 'core-in-one-piece',
    setup: (bundler) =>
      bundler.onLoad({ filter: /\.ts$/ }, ({ path }) =>
        core.has(path) || path.includes('/slim/')
          ? undefined
          : { contents: imports + readFileSync(path), loader: 'ts' },
      ),
  };
}
