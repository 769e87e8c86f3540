import { chownSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { accepts, freePort } from './ports.js';
import { removeDirectory, serverDirectory, startProcess } from './processes.js';

const NOBODY = 65534;

/** Starts PgBouncer in front of every database of `postgres`. `urlFor` leads a URL through it. */
export async function startPgBouncer(postgres, settings) {
  const port = await freePort();
  const directory = serverDirectory('pgbouncer');
  // PgBouncer refuses to run as root.
  const user = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  if (user.uid) chownSync(directory, NOBODY, NOBODY);
  const lines = Object.entries({
    listen_addr: '127.0.0.1',
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'any',
    ...settings,
  }).map(([name, value]) => `${name} = ${value}`);
  const databases = `* = host=127.0.0.1 port=${postgres.port} user=certkeep`;
  const path = join(directory, 'pgbouncer.ini');
  writeFileSync(path, ['[databases]', databases, '[pgbouncer]', ...lines, ''].join('\n'));
  if (user.uid) chownSync(path, NOBODY, NOBODY);
  const server = await startProcess('pgbouncer', [path], {
    ready: () => accepts(port),
    cwd: directory,
    ...user,
  });
  return {
    urlFor: (url) => url.replace(`:${postgres.port}/`, `:${port}/`),
    async stop() {
      await server.stop();
      removeDirectory(directory);
    },
  };
}
