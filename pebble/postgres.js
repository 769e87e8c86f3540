import { execFile } from 'node:child_process';
import { chownSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { freePort } from './ports.js';
import { removeDirectory, serverDirectory, startProcess } from './processes.js';
import { findProgram } from './programs.js';

const NOBODY = 65534;

/** Starts an empty PostgreSQL. `halt()` and `start()` make an outage that keeps the data. */
export async function startPostgres({ settings = {} } = {}) {
  const port = await freePort();
  const directory = serverDirectory('postgres');
  const data = join(directory, 'data');
  // PostgreSQL refuses to run as root.
  const user = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  if (user.uid) chownSync(directory, NOBODY, NOBODY);

  const initdb = findProgram('initdb');
  await promisify(execFile)(
    initdb.path,
    ['-D', data, '-U', 'certkeep', '-A', 'trust', '-E', 'UTF8', '--no-locale', '--no-sync'],
    { env: initdb.env, cwd: directory, ...user },
  );
  const flags = Object.entries({
    port,
    listen_addresses: '127.0.0.1',
    unix_socket_directories: '',
    fsync: 'off',
    ...settings,
  }).flatMap(([name, value]) => ['-c', `${name}=${value}`]);

  let server;
  const halt = () => server.stop();
  async function start() {
    server = await startProcess('postgres', ['-D', data, ...flags], {
      ready: (output) => output.includes('ready to accept connections'),
      // SIGTERM would wait for every client to leave.
      stopSignal: 'SIGINT',
      cwd: directory,
      ...user,
    });
  }
  await start();
  return {
    url: `postgres://certkeep@127.0.0.1:${port}/postgres`,
    port,
    directory,
    output: () => server.output(),
    halt,
    start,
    restart: () => halt().then(start),
    async stop() {
      await halt();
      removeDirectory(directory);
    },
  };
}
