import { once } from 'node:events';
import https from 'node:https';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { createTlsIdentity } from '../../pebble/tls.js';
import { createHttpClient } from '../../src/system/http.js';
import { startProxy } from '../support/proxy.js';

let identity, server;

beforeAll(async () => {
  identity = await createTlsIdentity();
  server = https.createServer(identity, (_, response) => response.end('x'.repeat(200_000)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
});
afterAll(() => void server.close());

async function useProxy(options) {
  vi.stubEnv('HTTPS_PROXY', (await startProxy(server.address().port, options)).url);
}

async function get(host) {
  const client = createHttpClient({ extraRootsPem: identity.ca });
  return client.request({ url: `https://${host}/` }).finally(() => client.close());
}

test('every one of many tunnels completes its handshake', async () => {
  await useProxy();
  for (let count = 0; count < 50; count++)
    expect((await get('127.0.0.1')).body.length).toBe(200_000);
});

test("the server's name is checked through a tunnel", async () => {
  await useProxy();
  for (const host of ['other.test', '127.0.0.2']) {
    await expect(get(host)).rejects.toMatchObject({ code: 'tls-untrusted' });
  }
});

test("a proxy's refusal is its status, and a tunnel that is cut is a network error", async () => {
  await useProxy({ answer: 'HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n' });
  expect((await get('127.0.0.1')).status).toBe(403);
  await useProxy({ answer: 'HTTP/1.1 200 OK\r\n\r\n' });
  await expect(get('127.0.0.1')).rejects.toMatchObject({ code: 'network' });
});
