import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { createTlsIdentity } from '../../pebble/servers.js';
import { trustedRoots } from '../../src/system/agents.js';
import { createHttpClient } from '../../src/system/http.js';
import { tempDir } from '../support/cli.js';

afterEach(() => vi.unstubAllEnvs());

async function postTo({ cert, key }, extraRootsPem) {
  let requests = 0;
  const server = https.createServer({ cert, key }, (_, reply) => reply.end(String(++requests)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const client = createHttpClient({ extraRootsPem });
  onTestFinished(() => {
    client.close();
    server.close();
  });
  const url = `https://127.0.0.1:${server.address().port}/`;
  return String((await client.request({ url, method: 'POST', body: 'x' })).body);
}

test('an extra root is trusted', async () => {
  const identity = await createTlsIdentity();
  expect(await postTo(identity, identity.ca)).toBe('1');
});

test("the host's roots stay trusted beside an extra one, and the request is sent once", async () => {
  const [identity, other] = await Promise.all([createTlsIdentity(), createTlsIdentity()]);
  const file = join(tempDir(), 'roots.pem');
  writeFileSync(file, identity.ca);
  vi.stubEnv('NODE_EXTRA_CA_CERTS', file);
  expect(await postTo(identity, other.ca)).toBe('1');
});

test('a server that no root vouches for is refused', async () => {
  const [identity, other] = await Promise.all([createTlsIdentity(), createTlsIdentity()]);
  await expect(postTo(identity, other.ca)).rejects.toMatchObject({ code: 'tls-untrusted' });
});

test("a root in the system's store is trusted, from the moment that it is added", async () => {
  const identity = await createTlsIdentity();
  const file = join(tempDir(), 'system.pem');
  vi.stubEnv('SSL_CERT_FILE', file);
  const server = https.createServer(identity, (_, reply) => reply.end('hello'));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const client = createHttpClient();
  onTestFinished(() => (client.close(), void server.close()));
  const url = `https://127.0.0.1:${server.address().port}/`;
  await expect(client.fetch(url)).rejects.toMatchObject({ code: 'tls-untrusted' });
  writeFileSync(file, identity.ca);
  expect(await (await client.fetch(url)).text()).toBe('hello');
  expect(await postTo(identity, (await createTlsIdentity()).ca)).toBe('1');
});

const DEBIAN = '/etc/ssl/certs/ca-certificates.crt';
test.skipIf(!existsSync(DEBIAN))("the system's store is found without being named", () => {
  vi.stubEnv('SSL_CERT_FILE', '');
  expect(trustedRoots().includes(readFileSync(DEBIAN, 'utf8'))).toBe(true);
});
