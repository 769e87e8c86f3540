// The engine in this process, with the built-in CA and a clock that the test moves.
import { once, setMaxListeners } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import { onTestFinished } from 'vitest';
import { stringify } from 'yaml';
import { freePort } from '../../pebble/servers.js';
import { loadConfig } from '../../src/config/load.js';
import { openEngine } from '../../src/reconcile/engine.js';
import { silentLogger } from '../../src/system/context.js';
import { tempDir } from '../support/cli.js';

export const NAME = 'www.example.test';

/** Each service command is logged by name, and then runs the script of that name if there is one. */
export function createHost() {
  const directory = tempDir();
  const path = (...parts) => join(directory, ...parts);
  const script = 'cd "$0"; echo "$1" >> calls; if test -e "$1.sh"; then . "./$1.sh"; fi';
  const command = ['sh', '-c', script, directory];
  const defaults = { server: 'selfsigned', reloadCommand: command, restartCommand: command };
  const host = {
    path,
    now: Date.now(),
    lines: (file) =>
      existsSync(path(file)) ? readFileSync(path(file), 'utf8').trim().split('\n') : [],
    live: (file, name = NAME) => readFileSync(path('state', name, file), 'utf8'),
    record: (collection, name = NAME) => path('state/.certkeep', collection, `${name}.json`),
    /** A script that says that it has begun, and goes on once `release(name)` is called. */
    gate: (name) =>
      `touch ${path(`${name}.begun`)}; until test -e ${path(`${name}.go`)}; do sleep 0.05; done`,
    hasBegun: (name) => existsSync(path(`${name}.begun`)),
    release: (name) => writeFileSync(path(`${name}.go`), ''),
    write(certs, { file = 'certs.yaml', ...top } = {}) {
      const config = { stateDir: path('state'), acceptTerms: true, defaults, certs, ...top };
      writeFileSync(path(file), stringify(config, { aliasDuplicateObjects: false }));
    },
    /** Like a process of its own, which has read its config once. */
    async open(certs, top = {}) {
      if (certs) host.write(certs, top);
      const ending = new AbortController();
      setMaxListeners(0, ending.signal);
      const context = { clock: { now: () => host.now }, log: silentLogger, signal: ending.signal };
      const config = await loadConfig(path(top.file ?? 'certs.yaml'), context);
      const engine = openEngine(config, context);
      onTestFinished(() => (ending.abort(), engine.close()));
      const runAll = (options) => engine.run(config.certs, { mode: 'issue', ...options });
      return {
        engine,
        config,
        runAll,
        stop: () => ending.abort(),
        run: async (options) => (await runAll(options))[0],
        status: () => engine.status(config.certs[0]),
      };
    },
  };
  return host;
}

export async function serve(port, key, cert) {
  const server = createServer({ key, cert }).on('tlsClientError', () => {});
  await once(server.listen(port, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return server;
}

export const serveLive = (host, port) =>
  serve(port, host.live('key.pem'), host.live('fullchain.pem'));

/** A certificate whose copy restarts `app`, and is verified at a port where nothing listens yet. */
export async function verifyingHost(settings) {
  const [host, port] = [createHost(), await freePort()];
  const copies = [{ path: host.path('copy.pem'), content: 'full', restartServices: ['app'] }];
  const verify = [`127.0.0.1:${port}`];
  return { host, port, ...(await host.open({ [NAME]: { copies, verify, ...settings } })) };
}
