// A CycloneDX 1.5 bill of materials. npm's own lists nothing, as all of it is bundled.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../setup.js';

/** The keys of `process.versions` that number an interface or a data set, not a library. */
const NOT_LIBRARIES = new Set(['node', 'modules', 'napi', 'cldr', 'tz', 'unicode']);

const readJson = (path) => JSON.parse(readFileSync(join(ROOT, path), 'utf8'));

/** Those that gave bytes to a bundle: esbuild also reads files that it then drops whole. */
function bundledFolders() {
  const paths = Object.values(readJson('.cache/metafile.json').outputs).flatMap(({ inputs }) =>
    Object.keys(inputs).filter((path) => inputs[path].bytesInOutput > 0),
  );
  const folders = paths.map((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0]);
  return [...new Set(folders.filter(Boolean))];
}

function npmComponent(type, { name, version, license }) {
  const purl = `pkg:npm/${name.replace('@', '%40')}@${version}`;
  const licenses = typeof license === 'string' ? [{ expression: license }] : undefined;
  return { type, 'bom-ref': purl, name, version, purl, licenses };
}

function nodeComponent({ versions, program }) {
  const purl = `pkg:generic/node@${versions.node}`;
  return {
    type: 'platform',
    'bom-ref': purl,
    name: 'node',
    version: versions.node,
    purl,
    cpe: `cpe:2.3:a:nodejs:node.js:${versions.node}:*:*:*:*:*:*:*`,
    licenses: [{ expression: 'MIT' }],
    hashes: [{ alg: 'SHA-256', content: createHash('sha256').update(program).digest('hex') }],
    components: Object.entries(versions)
      .filter(([name, version]) => version && !NOT_LIBRARIES.has(name))
      .map(([name, version]) => ({ type: 'library', name, version })),
  };
}

export function sbomOf(manifest, node, date) {
  const libraries = bundledFolders().map((folder) =>
    npmComponent('library', readJson(join(folder, 'package.json'))),
  );
  const distinct = new Map(libraries.map((component) => [component.purl, component]));
  const sorted = [...distinct.keys()].sort().map((purl) => distinct.get(purl));
  const components = [nodeComponent(node), ...sorted];
  const component = npmComponent('application', manifest);
  const bom = {
    bomFormat: 'CycloneDX',
    specVersion: '1.5',
    version: 1,
    metadata: { timestamp: date.toISOString(), component },
    components,
    dependencies: [{ ref: component.purl, dependsOn: components.map(({ purl }) => purl) }],
  };
  return `${JSON.stringify(bom, null, 2)}\n`;
}
