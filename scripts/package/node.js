// The Node that goes into the packages.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from '../setup.js';

/** What every Linux with glibc has, and Debian's package for it. */
const SYSTEM_LIBRARIES = [
  [/^(lib(c|m|dl|rt|pthread|util)\.so|ld-linux|ld64\.so|linux-(vdso|gate))/, 'libc6'],
  [/^libstdc\+\+\.so/, 'libstdc++6'],
  [/^libgcc_s\.so/, 'libgcc-s1'],
  [/^libatomic\.so/, 'libatomic1'],
];
/** In nodejs.org's archives, and where distributions put it. */
const LICENCES = ['LICENSE', 'share/doc/nodejs/LICENSE', 'share/doc/node/LICENSE'];
const ADVICE = 'Name one from https://nodejs.org/en/download with --node PATH.';

/** A version manager's shim tells which program it stands for. */
function ask(command) {
  const script = `JSON.stringify((({ execPath, arch, platform, versions }) =>
    ({ execPath, arch, platform, versions }))(process))`;
  try {
    return JSON.parse(execFileSync(command, ['-p', script], { encoding: 'utf8', stdio: 'pipe' }));
  } catch {
    throw new Error(`${command} is not a Node that runs here. ${ADVICE}`);
  }
}

function packagesNeededBy(path) {
  const { stdout, error } = spawnSync('ldd', [path], { encoding: 'utf8' });
  if (error) throw new Error(`cannot run ldd: ${error.message}`);
  const libraries = [...stdout.matchAll(/^\s+(?:\S*\/)?(\S+\.so\S*)/gm)].map(([, name]) => name);
  const packageOf = (name) => SYSTEM_LIBRARIES.find(([pattern]) => pattern.test(name))?.[1];
  const foreign = libraries.filter((name) => !packageOf(name));
  if (foreign.length > 0) {
    throw new Error(`${path} is not self-contained: it needs ${foreign.join(', ')}. ${ADVICE}`);
  }
  return [...new Set(libraries.map(packageOf))].sort();
}

/** The newest of the symbol versions that it asks glibc for. */
function glibcOf(program) {
  let minor = 0;
  for (let at = 0; (at = program.indexOf('\0GLIBC_2.', at) + 1) > 0;) {
    minor = Math.max(minor, parseInt(program.toString('latin1', at + 8, at + 11)) || 0);
  }
  return `2.${minor}`;
}

function licenceOf(path, named) {
  const places = named ? [named] : LICENCES.map((name) => join(dirname(path), '..', name));
  const text = places.filter(existsSync).map((place) => readFileSync(place, 'utf8'));
  const licence = text.find((each) => each.includes('Node.js'));
  if (licence) return licence;
  throw new Error(`Node's licence is not at ${places.join(' or ')}. Name it with --node-licence.`);
}

/** Throws unless `command` is a Node that certkeep runs on, and that runs on another host. */
export function describeNode(command, licenceFile) {
  const { execPath, arch, platform, versions } = ask(command);
  if (platform !== 'linux') throw new Error('the packages are for Linux, and are built there');
  const path = realpathSync(execPath);
  const { engines } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const oldest = engines.node.replace('>=', '');
  if (versions.node.localeCompare(oldest, 'en', { numeric: true }) < 0) {
    throw new Error(`${path} is Node ${versions.node}, and certkeep needs ${oldest}. ${ADVICE}`);
  }
  const packages = packagesNeededBy(path);
  const licence = licenceOf(path, licenceFile);
  const program = readFileSync(path);
  return { program, arch, versions, packages, glibc: glibcOf(program), licence };
}
