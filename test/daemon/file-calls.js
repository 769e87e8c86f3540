// Preloaded into certkeep: writes a line to stderr for each call on a path under FILE_CALLS_UNDER.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

const READS = ['open', 'readFile', 'readdir', 'readlink', 'stat', 'lstat'];
const calls = READS.flatMap((name) => [
  [fs, `${name}Sync`],
  [fs.promises, name],
]);
for (const [module, name] of calls) {
  const real = module[name];
  module[name] = (path, ...rest) => {
    if (String(path).startsWith(process.env.FILE_CALLS_UNDER))
      console.error('file call', name, path);
    return real(path, ...rest);
  };
}
syncBuiltinESMExports();
