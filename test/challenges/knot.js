import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { lookUpTxt } from '../../pebble/bind.js';
import { freePort } from '../../pebble/ports.js';
import { removeDirectory, serverDirectory, startProcess } from '../../pebble/processes.js';

const ZONE = `$TTL 1
@ SOA ns hostmaster 1 3600 600 86400 1
@ NS ns
ns A 127.0.0.1
`;

function configuration(directory, port, key) {
  return `
server:
  rundir: ${directory}
  listen: 127.0.0.1@${port}
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: ${directory}
key:
  - id: ${key.name}
    algorithm: ${key.algorithm}
    secret: ${key.secret}
acl:
  - id: acme
    key: ${key.name}
    action: update
zone:
  - domain: example.test
    storage: ${directory}
    acl: acme
`;
}

/** Knot DNS as the primary of example.test. */
export async function startKnot() {
  const [port, directory] = [await freePort(), serverDirectory('knot')];
  const secret = randomBytes(32).toString('base64');
  const key = { name: 'acme-key', algorithm: 'hmac-sha256', secret };
  writeFileSync(join(directory, 'example.test.zone'), ZONE);
  writeFileSync(join(directory, 'knot.conf'), configuration(directory, port, key));
  const server = await startProcess('knotd', ['-c', join(directory, 'knot.conf')], {
    ready: (output) => /server started/.test(output) && /example.test.\] loaded/.test(output),
  });
  const address = `127.0.0.1:${port}`;
  return {
    port,
    address,
    key,
    txt: (name) => lookUpTxt(address, name),
    async stop() {
      await server.stop();
      removeDirectory(directory);
    },
  };
}
