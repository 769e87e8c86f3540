// An esbuild plugin that leaves out the parts of acme-client that certkeep never calls, and which
// would take longer to load than a whole order takes. src/acme/slim/ stands in for two of them.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const slim = (name) => fileURLToPath(new URL(`../src/acme/slim/${name}.ts`, import.meta.url));
const standIn = (name) => () => `module.exports = require(${JSON.stringify(slim(name))})`;
const nothing = () => '';

function signWithDecodedKey(source) {
  const original = 'key: this.accountKey,';
  if (!source.includes(original)) throw new Error('acme-client has changed: see scripts/trim.js');
  return source.replace(original, "key: require('./crypto').keyObjectOf(this.accountKey),");
}

const REPLACEMENTS = {
  'auto.js': nothing,
  'verify.js': nothing,
  'crypto/forge.js': nothing,
  'logger.js': () => 'exports.log = () => {}',
  'axios.js': standIn('axios'),
  'crypto/index.js': standIn('crypto'),
  'http.js': signWithDecodedKey,
};

export const withoutUnusedParts = {
  name: 'without-unused-parts',
  setup(bundler) {
    bundler.onLoad({ filter: /acme-client[/]src[/]/ }, ({ path }) => {
      const replace = REPLACEMENTS[path.split('acme-client/src/').at(-1)];
      return replace && { contents: replace(readFileSync(path, 'utf8')) };
    });
  },
};
