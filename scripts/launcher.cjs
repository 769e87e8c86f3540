// The body of dist/certkeep.cjs. It loads the chunks as `require` would, but with the bytecode that
// the build compiled, if this is the Node that compiled it. Otherwise it is `require`.
'use strict';
const { createHash } = require('node:crypto');
const { readFileSync } = require('node:fs');
const Module = require('node:module');
const { basename, dirname, join } = require('node:path');
const { Script } = require('node:vm');

const DIGEST_BYTES = 32;

const bytecodePath = (chunk) =>
  join(
    dirname(chunk),
    '../bytecode',
    `${basename(chunk, '.cjs')}.${process.version}-${process.arch}`,
  );

/** V8 checks neither that bytecode is whole nor that it comes from this source. */
const digestOf = (source, bytecode) =>
  createHash('sha256').update(source).update(bytecode).digest();

const compile = (chunk, source, cachedData) =>
  new Script(`(function (exports, require, module, __filename, __dirname) {${source}\n})`, {
    filename: chunk,
    cachedData,
  });

/** Undefined if the chunk has no bytecode that can be trusted. */
function precompiled(chunk) {
  let saved, source;
  try {
    saved = readFileSync(bytecodePath(chunk));
    source = readFileSync(chunk);
  } catch {
    return undefined;
  }
  const bytecode = saved.subarray(DIGEST_BYTES);
  if (!digestOf(source, bytecode).equals(saved.subarray(0, DIGEST_BYTES))) return undefined;
  return compile(chunk, source, bytecode);
}

function load(chunk) {
  // Node's own cache, so that a provider module that imports certkeep gets the same classes.
  if (require.cache[chunk]) return require.cache[chunk].exports;
  const script = precompiled(chunk);
  if (!script) return require(chunk);
  const loaded = Object.assign(new Module(chunk), { filename: chunk });
  const directory = dirname(chunk);
  const requireFrom = (name) =>
    name.startsWith('./') ? load(join(directory, name)) : require(name);
  Object.assign(requireFrom, require);
  require.cache[chunk] = loaded;
  try {
    script.runInThisContext()(loaded.exports, requireFrom, loaded, chunk, directory);
  } catch (error) {
    delete require.cache[chunk];
    throw error;
  }
  loaded.loaded = true;
  return loaded.exports;
}

module.exports = { bytecodePath, compile, digestOf, load };
