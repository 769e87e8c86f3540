import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { removeDirectory, serverDirectory, startProcess } from './processes.js';

/** Starts nginx. `config` is what stands inside `http { }`: usually `server` blocks. */
export async function startNginx({ config }) {
  const directory = serverDirectory('nginx');
  const configFile = join(directory, 'nginx.conf');
  const pidFile = join(directory, 'nginx.pid');
  const temporaryPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${join(directory, name)};`,
  );
  writeFileSync(
    configFile,
    `daemon off;
    pid ${pidFile};
    error_log stderr notice;
    events { }
    http {
      access_log off;
      ${temporaryPaths.join('\n')}
      ${config}
    }`,
  );
  // nginx writes its pid file once its sockets are bound.
  const server = await startProcess('nginx', ['-e', 'stderr', '-p', directory, '-c', configFile], {
    ready: (output) => existsSync(pidFile) && output.includes('start worker process'),
  });
  return {
    directory,
    configFile,
    pidFile,
    pid: server.pid,
    output: server.output,
    /** For certkeep's `reloadCommand`; the appended service name is ignored. */
    reloadCommand: ['sh', '-c', `kill -HUP ${server.pid}`, 'reload'],
    reload: () => server.child.kill('SIGHUP'),
    async stop() {
      await server.stop();
      removeDirectory(directory);
    },
  };
}
