import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { createTlsIdentity } from '../../pebble/tls.js';
import { createHttpClient } from '../../src/system/http.js';

let identity, server, proxy;

beforeAll(async () => {
  identity = await createTlsIdentity();
  server = https.createServer(identity, (_, response) => response.end('x'.repeat(200_000)));
  proxy = http.createServer().on('connect', (request, client) => {
    client.on('error', () => {});
    if (request.url.startsWith('refused'))
      return client.end('HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n');
    if (request.url.startsWith('cut')) return client.end('HTTP/1.1 200 OK\r\n\r\n');
    const upstream = net.connect(server.address().port, '127.0.0.1', () => {
      client.write('HTTP/1.1 200 OK\r\n\r\n');
      client.pipe(upstream).pipe(client);
    });
    return upstream.on('error', () => client.destroy());
  });
  for (const each of [server, proxy]) await once(each.listen(0, '127.0.0.1'), 'listening');
  vi.stubEnv('HTTPS_PROXY', `http://127.0.0.1:${proxy.address().port}`);
});

afterAll(() => [server, proxy].forEach((each) => each.close()));

async function get(host) {
  const client = createHttpClient({ extraRootsPem: identity.ca });
  return client.request({ url: `https://${host}/` }).finally(() => client.close());
}

test('every one of many tunnels completes its handshake', async () => {
  for (let count = 0; count < 50; count++)
    expect((await get('127.0.0.1')).body.length).toBe(200_000);
});

test("the server's name is checked through a tunnel", async () => {
  for (const host of ['other.test', '127.0.0.2']) {
    await expect(get(host)).rejects.toMatchObject({ code: 'tls-untrusted' });
  }
});

test("a proxy's refusal is its status, and a tunnel that is cut is a network error", async () => {
  expect((await get('refused.test')).status).toBe(403);
  await expect(get('cut.test')).rejects.toMatchObject({ code: 'network' });
});
