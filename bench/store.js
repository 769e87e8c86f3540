// What a shared store costs each host: `node bench/store.js [CERTIFICATES]`.
// The sharing code reaches a real PostgreSQL through a relay that counts. A stand-in for the job
// makes the job's calls with one ready-made pair, and keeps the host's files in memory: signing
// and fsyncs would take far longer, and cost the database nothing.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { generateIdentity } from 'age-encryption';
import { build } from 'esbuild';
import { removeDirectory } from '../pebble/processes.js';
import { createTlsIdentity, startPostgres } from '../pebble/servers.js';
import { ROOT, tempDir } from '../test/support/cli.js';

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

async function loadSharing(directory) {
  const outfile = join(directory, 'sharing.cjs');
  const entryPoints = [join(ROOT, 'src/cluster/open.ts')];
  await build({ entryPoints, outfile, bundle: true, platform: 'node', external: ['pg-native'] });
  return (await import(outfile)).openSharing;
}

function newHost() {
  const files = new Map();
  const store = {
    get: async (collection, id) => files.get(`${collection}/${id}`),
    put: async (collection, id, value) => void files.set(`${collection}/${id}`, value),
    delete: async (collection, id) => void files.delete(`${collection}/${id}`),
    list: async () => [],
    lock: async () => ({ release: async () => {} }),
  };
  return { store, holdings: new Map() };
}

/** Orders if no host has, installs, and notes when to ask the CA about renewal. */
async function job(sharing, cert, record) {
  const fingerprint = '0'.repeat(64);
  const fresh = { fingerprint, server: cert.ca.server, at: 0, earlyStreak: 0, windowCheckAt: 0 };
  const staged = record.staged ?? { pair, issued: fresh };
  await sharing.publish(cert, { record: { staged } });
  await sharing.installed(cert, fingerprint);
  const holding = { record: { issued: { ...staged.issued, windowCheckAt: 1 } }, pair, fingerprint };
  await sharing.publish(cert, holding);
  return holding;
}

async function pass(sharing, { holdings }) {
  await sharing.refresh(certs);
  if (sharing.problem()) throw sharing.problem();
  for (const cert of certs) {
    const holding = holdings.get(cert) ?? { record: {} };
    if (holding.pair && !sharing.differs(cert, holding)) continue;
    const work = (record) => job(sharing, cert, record);
    holdings.set(cert, await sharing.exclusively(cert, holding, work));
  }
}

async function measure(label, work) {
  Object.assign(tally, { queries: 0, connections: 0, bytes: 0 });
  await work();
  const kilobytes = Math.round(tally.bytes / 1000);
  console.log(`| ${label} | ${tally.queries} | ${tally.connections} | ${kilobytes} |`);
}

async function issue(host) {
  const sharing = await openSharing(config, host.store, context);
  await pass(sharing, host).finally(() => sharing.close());
}

const directory = tempDir();
const openSharing = await loadSharing(directory);
const identity = await createTlsIdentity();
const pair = { keyPem: identity.key, fullchainPem: `${identity.cert}${identity.ca}` };
const certs = Array.from({ length: COUNT }, (_, index) => {
  const name = `site${index}.example.test`;
  return { name, domains: [name], keyType: 'ec256', ca: { server: 'selfsigned' } };
});
const store = { urlFile: join(directory, 'url'), keyFile: join(directory, 'key') };
const config = { store, certs };
const log = { debug() {}, info() {}, warn: console.error, error: console.error };
const context = { clock: Date, log, signal: new AbortController().signal };

const postgres = await startPostgres();
const { tally, port } = await startCounter(postgres.port);
writeFileSync(store.urlFile, postgres.url.replace(`:${postgres.port}`, `:${port}`), {
  mode: 0o600,
});
writeFileSync(store.keyFile, await generateIdentity(), { mode: 0o600 });
const [first, second] = [newHost(), newHost()];
const daemon = await openSharing(config, second.store, context);
try {
  console.log(`| ${COUNT} certificates | Queries | Connections opened | kB received |`);
  console.log('| --- | --: | --: | --: |');
  await measure('The first host stores them all', () => issue(first));
  await measure('A new host fetches them all', () => issue(second));
  await measure('`issue` with nothing due', () => issue(second));
  await measure('A daemon starts', () =>
    daemon.watch({}, () => {}).then(() => pass(daemon, second)),
  );
  await measure('That daemon, idle for a minute', () => sleep(62_000));
} finally {
  await daemon.close();
  await postgres.stop();
  removeDirectory(directory);
}
