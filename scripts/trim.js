// An esbuild plugin that keeps start-up short, by leaving out what certkeep never calls.
import { readFileSync } from 'node:fs';

/** acme-client loads node-forge for an older API, and src/acme/library.ts carries its requests. */
const REPLACEMENTS = [
  [/acme-client[/]src[/]crypto[/]forge\.js$/, () => ''],
  [
    /axios[/]dist[/]node[/]axios\.cjs$/,
    () => `module.exports = require('../../lib/axios').default`,
  ],
  [/axios[/]lib[/]adapters[/]adapters\.js$/, () => 'export default { getAdapter: (own) => own }'],
  [/axios[/]lib[/]platform[/]node[/]classes[/]FormData\.js$/, () => 'export default null'],
  // Merely reading that global makes Node load the whole of its `fetch`.
  [/axios[/]lib[/]utils\.js$/, (source) => source.replaceAll('G.FormData', 'undefined')],
];

export const withoutUnusedParts = {
  name: 'without-unused-parts',
  setup(bundler) {
    for (const [filter, replace] of REPLACEMENTS) {
      bundler.onLoad({ filter }, ({ path }) => ({ contents: replace(readFileSync(path, 'utf8')) }));
    }
  },
};
