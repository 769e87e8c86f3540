// What both packages hold, laid out as below /usr or /usr/local.
import { execFileSync, spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { ROOT } from '../setup.js';
import { manPages } from './man.js';
import { sbomOf } from './sbom.js';

const COMPLETIONS = {
  bash: 'bash-completion/completions/certkeep',
  zsh: 'zsh/site-functions/_certkeep',
  fish: 'fish/vendor_completions.d/certkeep.fish',
};

export const read = (path) => readFileSync(join(ROOT, path));
export const gzip = (data) => gzipSync(data, { level: 9 });

/** Each file below a directory of the checkout, as `[path below prefix, data]`. */
export function filesBelow(directory, prefix) {
  return readdirSync(join(ROOT, directory), { recursive: true })
    .filter((name) => statSync(join(ROOT, directory, name)).isFile())
    .map((name) => [join(prefix, name), read(join(directory, name))]);
}

/** The last commit's, so that a second build gives the same bytes. */
function buildDate() {
  const git = () => spawnSync('git', ['log', '-1', '--format=%ct'], { cwd: ROOT }).stdout;
  const seconds = Number(process.env.SOURCE_DATE_EPOCH ?? git()) || Math.floor(Date.now() / 1000);
  return new Date(seconds * 1000);
}

function completions() {
  return Object.entries(COMPLETIONS).map(([shell, path]) => [
    `share/${path}`,
    execFileSync(process.execPath, [join(ROOT, 'dist/certkeep.cjs'), 'completions', shell]),
  ]);
}

/** `files` maps each path to its data. */
export async function gatherContents(node) {
  const manifest = JSON.parse(read('package.json'));
  const { version } = manifest;
  const date = buildDate();
  const sbom = sbomOf(manifest, node, date);
  const pages = await manPages(version, date);
  const doc = 'share/doc/certkeep';
  const files = new Map([
    ['lib/certkeep/node', node.program],
    ...filesBelow('dist', 'lib/certkeep/dist').filter(([path]) => path.endsWith('.cjs')),
    // Its first line would name whichever Node is on PATH.
    ['lib/certkeep/dist/certkeep.cjs', String(read('dist/certkeep.cjs')).replace(/^#!.*\n/, '')],
    ...filesBelow('packaging/systemd', 'lib/certkeep/packaging/systemd'),
    ...filesBelow('packaging/unprivileged', 'lib/certkeep/packaging/unprivileged'),
    ...filesBelow('packaging/prometheus', 'lib/certkeep/packaging/prometheus'),
    ...pages.map(([path, text]) => [`share/man/${path}.gz`, gzip(text)]),
    ...completions(),
    ...filesBelow('docs', `${doc}/docs`),
    ...['README.md', 'certs.example.yaml'].map((name) => [`${doc}/${name}`, read(name)]),
    [`${doc}/copyright`, read('LICENSE')],
    [`${doc}/THIRD-PARTY-LICENSES.txt`, read('dist/THIRD-PARTY-LICENSES.txt')],
    [`${doc}/NODE-LICENSE.txt`, node.licence],
    [`${doc}/sbom.cdx.json`, sbom],
  ]);
  return { version, date, node, sbom, files };
}
