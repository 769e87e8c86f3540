import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { createTlsIdentity } from '../../pebble/servers.js';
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
