// What a shared store costs each host. The built command reaches a real PostgreSQL through a relay
// that counts. The certificates come from the local CA, so that no time goes to ordering them.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { generateIdentity } from 'age-encryption';
import { startPostgres } from '../pebble/servers.js';
import { writeConfig } from '../test/support/cli.js';
import { printTable, runCertkeep, untilQuiet, withDaemon } from './measure.js';

const SIZE = 1000;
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

async function writeHosts(lab, url, count) {
  const directory = lab.newDirectory();
  const store = { urlFile: join(directory, 'url'), keyFile: join(directory, 'key') };
  writeFileSync(store.urlFile, url, { mode: 0o600 });
  writeFileSync(store.keyFile, await generateIdentity(), { mode: 0o600 });
  const certs = Object.fromEntries(lab.newNames(count).map((name) => [name, {}]));
  const config = { store, defaults: { server: 'selfsigned' }, certs };
  return [writeConfig(lab.newDirectory(), config), writeConfig(lab.newDirectory(), config)];
}

export async function store(lab, { sizes: [count] = [SIZE], idleSeconds }) {
  const postgres = await startPostgres();
  const { tally, port } = await startCounter(postgres.port);
  const rows = [];
  async function tallied(Work, work) {
    await work();
    const { queries: Queries, connections, bytes } = tally;
    const received = Math.round(bytes / 1000);
    rows.push({ Work, Queries, 'Connections opened': connections, 'kB received': received });
    Object.assign(tally, { queries: 0, connections: 0, bytes: 0 });
  }
  const issue = (path) => () => runCertkeep(lab.today, '-c', path, 'issue');
  try {
    const url = postgres.url.replace(`:${postgres.port}`, `:${port}`);
    const [first, second] = await writeHosts(lab, url, count);
    await tallied('The first host stores them all', issue(first));
    await tallied('A new host fetches them all', issue(second));
    await tallied('`issue` with nothing due', issue(second));
    await withDaemon(lab.today, second, async (daemon) => {
      await tallied('A daemon starts', () => untilQuiet(daemon));
      await tallied(`That daemon, idle for ${idleSeconds} s`, () => sleep(idleSeconds * 1000));
    });
  } finally {
    await postgres.stop();
  }
  printTable(`A shared store, ${count} certificates`, rows);
}
