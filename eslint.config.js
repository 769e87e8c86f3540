import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Imports point down this list. */
const LAYERS = 'cli daemon notify reconcile hooks challenges live state dns x509 system'.split(' ');

function mayNotImport(files, folders, { acmeClient = false } = {}) {
  const upward = `^\\.\\./(.*/)?(${folders.join('|')})/`;
  const message = `Imports point down the layers: ${LAYERS.join(' > ')}.`;
  const patterns = folders.length > 0 ? [{ regex: upward, message }] : [];
  if (!acmeClient) patterns.push({ regex: '^acme-client', message: 'Only src/acme/ may use it.' });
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
  LAYERS.map((layer, index) => mayNotImport([`src/${layer}/**`], LAYERS.slice(0, index))),
  mayNotImport(
    ['providers/**'],
    LAYERS.filter((layer) => layer !== 'dns' && layer !== 'system'),
  ),
);
