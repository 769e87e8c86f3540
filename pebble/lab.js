// Pebble, BIND and a web server, with a config that gets two certificates from them.
import { once } from 'node:events';
import { copyFileSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import http from 'node:http';
import { join } from 'node:path';
import { startBind, startPebble } from './servers.js';

/** Serves HTTP-01 answers from `webroot`, as the site's own web server would. */
export async function serveWebroot(webroot, port) {
  const server = http.createServer((request, response) => {
    const refuse = () => response.writeHead(404).end();
    if (!/^\/\.well-known\/acme-challenge\/[\w-]+$/.test(request.url)) return refuse();
    readFile(join(webroot, request.url)).then((answer) => response.end(answer), refuse);
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return {
    async stop() {
      server.close();
      server.closeAllConnections();
    },
  };
}

const configText = (pebble, bind) => `acceptTerms: true
stateDir: state
defaults:
  email: admin@example.test
  server: ${pebble.directoryUrl}
  serverCaFile: pebble-tls.pem
  dnsResolver: ${bind.address}
certs:
  www.example.test:
    webroot: webroot
  example.test:
    domain: '*.example.test'
    extraDomainNames: [example.test]
    dnsProvider: rfc2136
    environmentFile: rfc2136.env
    dnsPropagationServers: ['${bind.address}']
`;

/** Starts the servers, then writes `certs.yaml` and the files it names into `directory`. */
export async function startLab(directory) {
  const webroot = join(directory, 'webroot');
  mkdirSync(webroot, { recursive: true });
  const bind = await startBind();
  const pebble = await startPebble({ dnsAddress: bind.address });
  const web = await serveWebroot(webroot, pebble.httpPort);

  copyFileSync(bind.environmentFile, join(directory, 'rfc2136.env'));
  copyFileSync(pebble.caFile, join(directory, 'pebble-tls.pem'));
  writeFileSync(join(directory, 'pebble-root.pem'), await pebble.rootPem());
  const configFile = join(directory, 'certs.yaml');
  // Others wait for this file, and must not find it empty.
  writeFileSync(`${configFile}.new`, configText(pebble, bind));
  renameSync(`${configFile}.new`, configFile);
  const stop = () => Promise.all([web, pebble, bind].map((server) => server.stop()));
  return { configFile, pebble, bind, stop };
}
