// esbuild splits only ES modules, but Node loads CommonJS much faster: about a fifth of a short run.
// So the chunks are converted, and each entry point is a small ES module that requires its chunk.
import { transform } from 'esbuild';

/** Any other `import()`, such as that of a user's own provider, stays as it is. */
const CHUNK_IMPORT = /\bimport\(("\.\/[\w.-]+\.cjs")\)/g;

export async function toCommonJs(source, target) {
  const required = source
    .replace(CHUNK_IMPORT, 'Promise.resolve().then(() => require($1))')
    .replaceAll('import.meta.url', 'require("node:url").pathToFileURL(__filename).href');
  const { code } = await transform(required, {
    format: 'cjs',
    target,
    banner: '"use strict";',
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
    logLevel: 'error',
    logOverride: { 'empty-import-meta': 'error' },
  });
  return code;
}

/** Source that takes `names` from a chunk. */
export function requiring(chunkName, names) {
  return `import { createRequire } from 'node:module';
const { ${names.join(', ')} } = createRequire(import.meta.url)('./chunks/${chunkName}');
`;
}
