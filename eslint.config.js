import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Imports point down this list. Folders that share a line may import each other. */
const LAYERS = `
  cli
  daemon
  setup
  doctor
  notify
  reconcile
  hooks
  cluster
  plan
  acme local-ca challenges
  live
  state
  config
  secrets
  yaml
  dns
  x509
  system`
  .trim()
  .split('\n')
  .map((line) => line.trim().split(' '));

function mayNotImport(files, folders, { acmeClient = false } = {}) {
  const upward = `^\\.\\./(.*/)?(${folders.join('|')})/`;
  const message = `Imports point down the layers: ${LAYERS.map((layer) => layer.join(', ')).join(' > ')}.`;
  const patterns = folders.length > 0 ? [{ regex: upward, message }] : [];
  if (!acmeClient) patterns.push({ regex: '^acme-client', message: 'Only src/acme/ may use it.' });
  if (!files[0].startsWith('src/cluster/')) {
    patterns.push({
      regex: '^pg$|cluster/postgres/',
      message: 'PostgreSQL stays in src/cluster/.',
    });
  }
  if (files[0].startsWith('src/plan/')) {
    patterns.push({ regex: '^node:', message: 'The plan is pure.' });
  }
  const dynamic = patterns.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\x2f')}/]`,
    message,
  }));
  return {
    files,
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', ...dynamic],
    },
  };
}

export default defineConfig(
  { ignores: ['dist', '.cache'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts', 'providers/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      'max-lines': ['error', 300],
      'no-console': 'error',
      '@typescript-eslint/no-non-null-assertion': 'error',
    },
  },
  LAYERS.flatMap((layer, index) =>
    layer.map((folder) =>
      mayNotImport([`src/${folder}/**`], LAYERS.slice(0, index).flat(), {
        acmeClient: folder === 'acme',
      }),
    ),
  ),
  mayNotImport(
    ['providers/**'],
    LAYERS.flat().filter((layer) => layer !== 'dns' && layer !== 'system'),
  ),
);
