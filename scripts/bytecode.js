// Compiles chunks ahead of time, for scripts/launcher.cjs.
import { setFlagsFromString } from 'node:v8';
import launcher from './launcher.cjs';

/** Larger chunks are SDKs, of which a run uses too little to gain from compiling it all. */
const MAX_SOURCE_BYTES = 250_000;

/** Undefined for a chunk that is better left to `require`. Only that can `import()` a module. */
export function bytecodeOf(chunk, source) {
  if (source.length > MAX_SOURCE_BYTES || /(?<![.\w])import\(/.test(source)) return undefined;
  // V8 would leave each function until its first call. The flags must be as at run time afterwards.
  setFlagsFromString('--no-lazy');
  const script = launcher.compile(chunk, source);
  setFlagsFromString('--lazy');
  const bytecode = script.createCachedData();
  return Buffer.concat([launcher.digestOf(source, bytecode), bytecode]);
}
