import { chownSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { startPostgres } from '../../pebble/servers.js';
import { createTlsIdentity } from '../../pebble/tls.js';
import { Connection } from '../../src/cluster/postgres/connection.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';
import { sql, storeFiles } from './database.js';

let postgres, root;
beforeAll(async () => {
  postgres = await startPostgres();
  const { ca, cert, key } = await createTlsIdentity(['127.0.0.1']);
  const data = join(postgres.directory, 'data');
  const { uid, gid } = statSync(data);
  for (const [file, text] of Object.entries({ 'server.crt': cert, 'server.key': key })) {
    writeFileSync(join(data, file), text, { mode: 0o600 });
    chownSync(join(data, file), uid, gid);
  }
  root = join(tempDir(), 'root.pem');
  writeFileSync(root, ca);
  await sql(postgres.url, 'ALTER SYSTEM SET ssl = on');
  await postgres.restart();
});
afterAll(() => postgres?.stop());

async function connect(url) {
  const connection = new Connection(url, { onNotice() {}, onLost() {} });
  onTestFinished(() => connection.close());
  await connection.open();
  return connection;
}

test('every one of many connections completes its handshake', async () => {
  for (let count = 0; count < 50; count++) {
    const connection = await connect(`${postgres.url}?sslmode=verify-full&sslrootcert=${root}`);
    const own = 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()';
    expect(await connection.query(own)).toEqual([{ ssl: true }]);
    await connection.close();
  }
});

test.each(['prefer', 'require', 'verify-ca', 'verify-full'])(
  'sslmode=%s refuses an unknown root and a wrong name',
  async (mode) => {
    const url = `${postgres.url}?sslmode=${mode}`;
    await expect(connect(url)).rejects.toThrow(/cannot reach the shared store.*certificate/);
    const renamed = `${url.replace('127.0.0.1', 'localhost')}&sslrootcert=${root}`;
    await expect(connect(renamed)).rejects.toThrow(/does not match/);
  },
);

test('a certificate is shared over TLS, with no warning from the driver', async () => {
  const store = await storeFiles(`${postgres.url}?sslmode=require&sslrootcert=${root}`);
  const config = writeConfig(tempDir(), { store, certs: { 'a.test': { server: 'selfsigned' } } });
  const { status, stderr } = await certkeep(['-c', config, 'issue']);
  expect(status, stderr).toBe(0);
  expect(stderr).not.toMatch(/warning/i);
  const shared = `SELECT id FROM certkeep_records WHERE collection = 'certs'`;
  expect(await sql(postgres.url, shared)).toEqual([{ id: 'a.test' }]);
});

test("a root in the system's store vouches for the database", async () => {
  vi.stubEnv('SSL_CERT_FILE', root);
  onTestFinished(() => vi.unstubAllEnvs());
  const connection = await connect(`${postgres.url}?sslmode=verify-full`);
  expect(await connection.query('SELECT 1 AS one')).toEqual([{ one: 1 }]);
});
