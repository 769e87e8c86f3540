// What a shared store costs each host: `npm run build && node bench/store.js [CERTIFICATES]`.
// Hosts reach a real PostgreSQL through a relay that counts. The local CA signs, so no ACME
// server is needed.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { generateIdentity } from 'age-encryption';
import { removeDirectory } from '../pebble/processes.js';
import { startPostgres } from '../pebble/servers.js';
import { certkeep, spawnCertkeep, tempDir, writeConfig } from '../test/support/cli.js';

const COUNT = Number(process.argv[2] ?? 10_000);
const READY_FOR_QUERY = 'Z'.charCodeAt(0);

/** The server ends the login, and its answer to each query, with a ReadyForQuery message. */
function countQueries(upstream, tally) {
  let unread = Buffer.alloc(0);
  let loggedIn = false;
  upstream.on('data', (chunk) => {
    tally.bytes += chunk.length;
    unread = Buffer.concat([unread, chunk]);
    while (unread.length >= 5 && unread.length > unread.readUInt32BE(1)) {
      if (unread[0] === READY_FOR_QUERY) {
        if (loggedIn) tally.queries++;
        loggedIn = true;
      }
      unread = unread.subarray(1 + unread.readUInt32BE(1));
    }
  });
}

async function startCounter(port) {
  const tally = { queries: 0, connections: 0, bytes: 0 };
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true });
    tally.connections++;
    countQueries(upstream, tally);
    client.on('error', () => upstream.destroy()).pipe(upstream);
    upstream.on('error', () => client.destroy()).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  return { tally, port: server.address().port };
}

const postgres = await startPostgres();
const { tally, port } = await startCounter(postgres.port);
const directories = [tempDir(), tempDir()];
const store = { urlFile: join(directories[0], 'url'), keyFile: join(directories[0], 'key') };
writeFileSync(store.urlFile, postgres.url.replace(`:${postgres.port}`, `:${port}`));
writeFileSync(store.keyFile, await generateIdentity(), { mode: 0o600 });
const names = Array.from({ length: COUNT }, (_, index) => `site${index}.example.test`);
const certs = Object.fromEntries(names.map((name) => [name, {}]));
const [first, second] = directories.map((directory) =>
  writeConfig(directory, { acceptTerms: true, store, defaults: { server: 'selfsigned' }, certs }),
);

async function measure(label, work) {
  Object.assign(tally, { queries: 0, connections: 0, bytes: 0 });
  await work();
  const kilobytes = Math.round(tally.bytes / 1000);
  console.log(`| ${label} | ${tally.queries} | ${tally.connections} | ${kilobytes} |`);
}

async function issue(config) {
  const { status, stderr } = await certkeep(['-c', config, 'issue']);
  if (status !== 0) throw new Error(stderr.slice(-2000));
}

async function untilFirstPassEnds() {
  for (let seen = -1; tally.queries < 5 || tally.bytes - seen > 1000; await sleep(20_000)) {
    seen = tally.bytes;
  }
}

let daemon;
try {
  console.log(`| ${COUNT} certificates | Queries | Connections opened | kB received |`);
  console.log('| --- | --: | --: | --: |');
  await measure('The first host issues them all', () => issue(first));
  await measure('A new host installs them all', () => issue(second));
  await measure('`issue` with nothing due', () => issue(second));
  daemon = spawnCertkeep(['-c', second, 'daemon']);
  await measure('A daemon starts', untilFirstPassEnds);
  await measure('That daemon, idle for a minute', () => sleep(60_000));
} finally {
  daemon?.kill();
  await daemon?.done;
  await postgres.stop();
  directories.forEach(removeDirectory);
}
