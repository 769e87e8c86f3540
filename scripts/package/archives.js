// Turns the contents into a .deb and into a tarball. Neither needs root.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { filesBelow, gzip, read } from './contents.js';

const EXECUTABLE = /(^|\/)(bin\/certkeep|node|DEBIAN\/(post|pre)\w+)$/;
const DEBIAN_ARCHITECTURES = { x64: 'amd64', ia32: 'i386', arm: 'armhf', ppc64: 'ppc64el' };
const DEB_COMPRESSION = { xz: ['-Zxz'], gzip: ['-Zgzip', '-z1'], none: ['-Znone'] };
const TAR_COMPRESSION = { xz: ['.xz', '--xz'], gzip: ['.gz', '-I', 'gzip -1'], none: [''] };
/** The units that are skipped while there is no config. */
const NEED_CONFIG = ['certkeep', 'certkeep-issue', 'certkeep-placeholders'];

const launcher = (home) => `#!/bin/sh
home=${home}
exec "$home/node" "$home/dist/certkeep.cjs" "$@"
`;

function writeTree(directory, files) {
  for (const [name, data] of files) {
    const path = join(directory, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, data, { mode: EXECUTABLE.test(name) ? 0o755 : 0o644 });
  }
}

/** `program` writes to the path that `argumentsFor` is given, which gets its name once it is whole. */
function pack(path, program, argumentsFor, date) {
  const env = { ...process.env, SOURCE_DATE_EPOCH: String(date / 1000) };
  try {
    execFileSync(program, argumentsFor(`${path}.part`), { env, stdio: ['ignore', 'ignore', 2] });
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
    const message = `${program} is not installed. Install it, or choose with --only.`;
    throw new Error(message, { cause: error });
  }
  renameSync(`${path}.part`, path);
}

function maintainer() {
  const { DEBFULLNAME: name = 'certkeep', DEBEMAIL: address = 'certkeep@example.org' } =
    process.env;
  return `${name} <${address}>`;
}

function control({ node }, { version, architecture, files }) {
  const kilobytes = files.reduce((sum, [, data]) => sum + Math.ceil(data.length / 1024), 0);
  const depends = node.packages.map((name) =>
    name === 'libc6' ? `libc6 (>= ${node.glibc})` : name,
  );
  return `Package: certkeep
Version: ${version}
Architecture: ${architecture}
Maintainer: ${maintainer()}
Installed-Size: ${kilobytes}
Depends: ${depends.join(', ')}
Section: net
Priority: optional
Description: ACME client that keeps TLS certificates valid and in use
 One YAML file says which certificates should exist and which services use
 them. certkeep orders them, renews them, and reloads the services.
 .
 This package has its own Node.js ${node.versions.node}, and needs no other.
`;
}

function changelog({ date, node }, version) {
  return `certkeep (${version}) stable; urgency=medium

  * Built with Node.js ${node.versions.node}.

 -- ${maintainer()}  ${date.toUTCString().replace('GMT', '+0000')}
`;
}

function debianFiles(contents, version) {
  const below = (path) => `usr/${path.replace('zsh/site-functions', 'zsh/vendor-completions')}`;
  // A copy that npm left in /usr/local/bin comes first on systemd's PATH.
  const units = filesBelow('packaging/systemd', 'lib/systemd/system').map(([path, data]) => [
    path,
    String(data).replaceAll('/usr/bin/env certkeep', '/usr/bin/certkeep'),
  ]);
  const others = `
The bundled Node.js and npm packages have licences of their own. They are in
NODE-LICENSE.txt and THIRD-PARTY-LICENSES.txt, beside this file.
`;
  return new Map([
    ...[...contents.files].map(([path, data]) => [below(path), data]),
    ['usr/bin/certkeep', launcher('/usr/lib/certkeep')],
    ...units,
    ...NEED_CONFIG.map((name) => [
      `lib/systemd/system/${name}.service.d/needs-config.conf`,
      read('packaging/debian/needs-config.conf'),
    ]),
    ['usr/share/doc/certkeep/copyright', read('LICENSE') + others],
    ['usr/share/doc/certkeep/changelog.Debian.gz', gzip(changelog(contents, version))],
    ['usr/share/lintian/overrides/certkeep', read('packaging/debian/lintian-overrides')],
  ]);
}

/** Returns the file's name. */
export function buildDeb(contents, { out, work, revision, compression }) {
  // In Debian's order of versions, a pre-release needs a tilde to come before its release.
  const version = `${contents.version.replace('-', '~')}-${revision}`;
  const architecture = DEBIAN_ARCHITECTURES[contents.node.arch] ?? contents.node.arch;
  const files = [...debianFiles(contents, version)];
  const sumOf = (data) => createHash('md5').update(data).digest('hex');
  const sums = files.map(([path, data]) => `${sumOf(data)}  ${path}\n`).sort();
  const scripts = ['postinst', 'prerm', 'postrm'];
  const tree = join(work, 'deb');
  writeTree(tree, [
    ...files,
    ['DEBIAN/control', control(contents, { version, architecture, files })],
    ['DEBIAN/md5sums', sums.join('')],
    ...scripts.map((script) => [`DEBIAN/${script}`, read(`packaging/debian/${script}`)]),
  ]);
  mkdirSync(join(tree, 'etc/certkeep'), { recursive: true });
  const name = `certkeep_${version}_${architecture}.deb`;
  const flags = ['--root-owner-group', ...DEB_COMPRESSION[compression], '--build', tree];
  pack(join(out, name), 'dpkg-deb', (path) => [...flags, path], contents.date);
  return name;
}

/** Returns the file's name. Its launcher finds the rest from wherever it, or a link to it, lies. */
export function buildTarball({ version, date, node, files }, { out, work, compression }) {
  const top = `certkeep-${version}-linux-${node.arch}`;
  const home = '$(dirname "$(readlink -f "$0")")/../lib/certkeep';
  writeTree(join(work, top), [...files, ['bin/certkeep', launcher(home)]]);
  const [ending, ...compress] = TAR_COMPRESSION[compression];
  const same = [
    '--sort=name',
    '--owner=0',
    '--group=0',
    '--numeric-owner',
    `--mtime=@${date / 1000}`,
  ];
  const name = `${top}.tar${ending}`;
  pack(
    join(out, name),
    'tar',
    (path) => [...compress, ...same, '-C', work, '-cf', path, top],
    date,
  );
  return name;
}
