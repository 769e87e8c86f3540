// Tells the unit tests from the rest by what they import, so that no list has to be kept.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { PACKAGES } from '../../pebble/programs.js';
import { ROOT } from './cli.js';

const IMPORT = /^(?:import|export)\s([^;'"]*?)\s?(?:from )?'(\.[^']+)'|\bimport\('(\.[^']+)'\)/gm;

/** What pebble/ offers that starts no program. */
const IN_PROCESS = ['accepts', 'createTlsIdentity', 'freePort', 'problem', 'request'];
/** What test/support/cli.js offers that needs the build. */
const BUILT = ['CLI', 'certkeep', 'spawnCertkeep', '*'];
/** Programs that `npm test` would fetch. Every machine is taken to have OpenSSL. */
const FETCHED = Object.keys(PACKAGES).filter((name) => name !== 'openssl');
const NAMES_FETCHED = new RegExp(`['"\`](${FETCHED.join('|')})[ '"\`]`);

function importsOf(file, text) {
  return [...text.matchAll(IMPORT)].map(([, clause, path, lazyPath]) => ({
    names: clause?.replace(/\sas\s+\w+/g, '').match(/[\w*]+/g) ?? ['*'],
    target: resolve(dirname(file), path ?? lazyPath),
  }));
}

function needsSetup(file, seen = new Set()) {
  if (seen.has(file) || !existsSync(file)) return false;
  seen.add(file);
  const text = readFileSync(file, 'utf8');
  if (text.includes("'node:child_process'") && NAMES_FETCHED.test(text)) return true;
  return importsOf(file, text).some(({ names, target }) => {
    const path = relative(ROOT, target);
    if (path === 'test/support/cli.js') return names.some((name) => BUILT.includes(name));
    if (path.startsWith('pebble/')) return names.some((name) => !IN_PROCESS.includes(name));
    if (path.startsWith('test/')) return needsSetup(target, seen);
    return !/^(src|providers)\//.test(path);
  });
}

/**
 * The test files that reach no server, fetched program, script or build, even through a helper.
 * Those named `every-…` try each case in turn, and simulations play years: both take too long.
 */
export function unitTests() {
  return readdirSync(join(ROOT, 'test'), { recursive: true })
    .filter((name) => name.endsWith('.test.js') && !/^every-|simulation/.test(basename(name)))
    .map((name) => join('test', name))
    .filter((path) => !needsSetup(join(ROOT, path)));
}
