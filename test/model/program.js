// The engine and the daemon as one bundle, of which each simulated process gets a copy of its own.
import { createRequire } from 'node:module';
import { join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { compileFunction } from 'node:vm';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('../..', import.meta.url));

const ENTRY = `
  export { loadConfig } from './src/config/load.ts';
  export { openEngine } from './src/reconcile/engine.ts';
  export { Daemon } from './src/daemon/daemon.ts';
  export { refusalOf, ValidationError } from './src/acme/problems.ts';
  export { CertkeepError, toCertkeepError } from './src/system/errors.ts';
  export { buildCertificate } from './src/x509/builder.ts';
  export { childrenOf, readElement } from './src/x509/der.ts';`;

/** Where certkeep meets the world outside its files. Everything else is the real code. */
const SEAMS = {
  'src/acme/issuers.ts': ['openIssuers'],
  'src/acme/crl.ts': ['openCrlChecker'],
  'src/challenges/solvers.ts': ['openSolvers'],
  'src/daemon/ticker.ts': ['startTicker'],
  'src/state/flock.ts': ['lockFile', 'tryLockFile'],
  'src/system/programs.ts': ['runProgram'],
  'src/system/upgrade.ts': ['upgradeToTls'],
};

const GLOBALS = ['require', 'seams', 'setTimeout', 'clearTimeout', 'performance', 'Date', 'Math'];

const withSeams = {
  name: 'seams',
  setup(bundler) {
    bundler.onResolve({ filter: /^\.\.?\/.*\.js$/ }, ({ path, resolveDir }) => {
      const file = relative(root, resolve(resolveDir, path)).replace(/\.js$/, '.ts');
      return file in SEAMS ? { path: file, namespace: 'seam' } : undefined;
    });
    bundler.onLoad({ filter: /./, namespace: 'seam' }, ({ path }) => {
      const own = SEAMS[path].map((name) => `export const ${name} = seams.${name};`);
      const rest = path.endsWith('programs.ts') ? `export * from './${path}';` : '';
      return { contents: [rest, ...own].join('\n'), resolveDir: root };
    });
  },
};

const { outputFiles } = await build({
  stdin: { contents: ENTRY, resolveDir: root },
  bundle: true,
  format: 'cjs',
  platform: 'node',
  packages: 'external',
  supported: { 'dynamic-import': false },
  plugins: [withSeams],
  write: false,
});
const evaluate = compileFunction(outputFiles[0].text, ['module', ...GLOBALS], {
  filename: 'certkeep-model.cjs',
});

export const requireReal = createRequire(join(root, 'package.json'));

/** `own` replaces some of the globals above. */
export function loadProgram(own = {}) {
  const module = { exports: {} };
  const defaults = { require: requireReal, seams: {} };
  evaluate(module, ...GLOBALS.map((name) => own[name] ?? defaults[name] ?? globalThis[name]));
  return module.exports;
}
