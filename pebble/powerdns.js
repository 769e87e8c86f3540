import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { lookUpTxt } from './bind.js';
import { packageFile } from './debian.js';
import { accepts, freePort } from './ports.js';
import { removeDirectory, serverDirectory, startProcess } from './processes.js';
import { findProgram } from './programs.js';

/** Where the SQLite backend is, if it was unpacked and not installed. */
function moduleSetting() {
  const libraries = packageFile('/usr/lib');
  const backend = readdirSync(libraries)
    .map((triplet) => join(libraries, triplet, 'pdns/libgsqlite3backend.so'))
    .find(existsSync);
  return backend ? { 'module-dir': dirname(backend) } : {};
}

function createDatabase(file) {
  findProgram('pdns_server');
  const schema = packageFile('/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql');
  execFileSync(findProgram('sqlite3').path, [file], { input: readFileSync(schema) });
}

/**
 * Starts PowerDNS as the primary of `zones`, with its HTTP API and with updates signed by `key`.
 * `settings` are added to its config. `api(method, path, body)` calls the API below the server.
 */
export async function startPowerDns({ zones = ['example.test'], settings } = {}) {
  const [port, apiPort, directory] = [await freePort(), await freePort(), serverDirectory('pdns')];
  const apiKey = randomBytes(16).toString('hex');
  const config = {
    ...moduleSetting(),
    launch: 'gsqlite3',
    'gsqlite3-database': join(directory, 'zones.db'),
    'gsqlite3-dnssec': 'yes',
    'socket-dir': directory,
    'local-address': '127.0.0.1',
    'local-port': port,
    'webserver-address': '127.0.0.1',
    'webserver-port': apiPort,
    api: 'yes',
    'api-key': apiKey,
    dnsupdate: 'yes',
    primary: 'yes',
    // It would ask the internet about its version, and look up whom to notify.
    'security-poll-suffix': '',
    'only-notify': '',
    'cache-ttl': 0,
    'query-cache-ttl': 0,
    'negquery-cache-ttl': 0,
    'distributor-threads': 1,
    'disable-syslog': 'yes',
    ...settings,
  };
  createDatabase(config['gsqlite3-database']);
  const lines = Object.entries(config).map(([name, value]) => `${name}=${value}\n`);
  writeFileSync(join(directory, 'pdns.conf'), lines.join(''));
  const server = await startProcess('pdns_server', [`--config-dir=${directory}`], {
    ready: async (output) => /ready to distribute|unthreaded/i.test(output) && accepts(apiPort),
  });

  const [address, url] = [`127.0.0.1:${port}`, `http://127.0.0.1:${apiPort}`];
  async function api(method, path, body) {
    const headers = { 'x-api-key': apiKey };
    const request = { method, headers, body: body && JSON.stringify(body) };
    const reply = await fetch(`${url}/api/v1/servers/localhost/${path}`, request);
    const text = await reply.text();
    if (!reply.ok) throw new Error(`PowerDNS answered ${reply.status} to ${path}: ${text}`);
    return text && JSON.parse(text);
  }
  const secret = randomBytes(32).toString('base64');
  const key = { name: 'acme-key', algorithm: 'hmac-sha256', secret };
  await api('POST', 'tsigkeys', { name: key.name, algorithm: key.algorithm, key: secret });
  for (const zone of zones) {
    const ns = { name: `ns.${zone}.`, type: 'A', ttl: 1, records: [{ content: '127.0.0.1' }] };
    await api('POST', 'zones', {
      name: `${zone}.`,
      kind: 'Master',
      nameservers: [ns.name],
      rrsets: [ns],
    });
    await api('PUT', `zones/${zone}./metadata/TSIG-ALLOW-DNSUPDATE`, { metadata: [key.name] });
  }
  return {
    port,
    address,
    url,
    apiKey,
    key,
    api,
    output: server.output,
    txt: (name) => lookUpTxt(address, name),
    async stop() {
      await server.stop();
      removeDirectory(directory);
    },
  };
}
