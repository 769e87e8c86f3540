// esbuild splits only ES modules, but Node loads CommonJS much faster: about a fifth of a short run.
// So the chunks are converted.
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
