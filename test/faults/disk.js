// Stands between the product and node:fs, so that the product needs no hook for tests.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

const CHANGES = ['open', 'writeFile', 'mkdir', 'symlink', 'rename', 'unlink', 'rmdir', 'rm'];
const writes = (flags = 'r') =>
  typeof flags === 'string' ? flags !== 'r' : (flags & 0o3) !== fs.constants.O_RDONLY;

let watcher;

// The wrappers stay for good, because Node's own modules keep the functions that they first find.
function wrap(owner, name, call) {
  const original = owner[name];
  owner[name] = function watched(...args) {
    const before = watcher;
    if (!before || (call === 'open' && !writes(args[1]))) return original.apply(this, args);
    watcher = undefined;
    try {
      before(call, args);
      return original.apply(this, args);
    } catch (error) {
      if (owner === fs) throw error;
      return Promise.reject(error);
    } finally {
      watcher = before;
    }
  };
}

const handle = await fs.promises.open(process.execPath);
wrap(Object.getPrototypeOf(handle), 'writeFile', 'writeFile');
await handle.close();
for (const call of CHANGES) {
  wrap(fs, `${call}Sync`, call);
  wrap(fs.promises, call, call);
}
syncBuiltinESMExports();

/**
 * Calls `before(call, args)` ahead of each call that creates, fills, moves or removes a file, and
 * fails the call if that throws. Returns a function that ends the watch.
 */
export function watchChanges(before) {
  watcher = before;
  return () => (watcher = undefined);
}

export function diskError(code, syscall) {
  return Object.assign(new Error(`${code}: injected, ${syscall}`), { code, syscall });
}
