import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { freePort } from '../../pebble/servers.js';
import { startStatusServer } from '../../src/daemon/status/server.js';
import { CertkeepError } from '../../src/system/errors.js';
import { DAY, statusOf } from './support.js';

const now = Date.UTC(2030, 0, 31, 12);
const at = (days) => new Date(now + days * DAY).toISOString();
const error = (code, message) => ({ code, message, at: at(0) });
const CERTS = [
  statusOf('www.example.com', now, 81, { domains: ['www.example.com', 'example.com'] }),
  statusOf('api.example.com', now, 4.5, { notBefore: at(-1.5), renewAt: at(1.5) }),
  statusOf('mail.example.com', now, 89, {
    hooksPending: true,
    lastError: error('hook-failed', 'postRun failed: exit status 1: setfacl: no user postfix'),
    retryAt: at(0.007),
    needsAttention: true,
  }),
  statusOf('new.example.net', now, 1, {
    state: 'placeholder',
    renewAt: null,
    needsAttention: true,
  }),
  statusOf('example.org', now, 9, {
    state: 'due',
    domains: ['*.example.org', 'example.org'],
    lastError: error(
      'dns-refused',
      '192.0.2.53:53 refused the DNS update: it has no TSIG key named "acme-key" (BADKEY)',
    ),
    retryAt: at(0.2),
    failures: 4,
    needsAttention: true,
  }),
];

let server, port, snapshot, alive;
const source = { isAlive: () => alive, snapshot: () => snapshot };
const url = (path) => `http://127.0.0.1:${port}${path}`;
const get = async (path, options) => {
  const reply = await fetch(url(path), options);
  return { status: reply.status, text: await reply.text() };
};

beforeAll(async () => {
  port = await freePort();
  server = await startStatusServer({ host: '127.0.0.1', port }, source);
});
beforeEach(() => {
  snapshot = { now, host: 'web1', certs: CERTS, unread: 0, unsentNotifications: 0, history: [] };
  alive = true;
});
afterAll(() => server.close());

test('/healthz follows the scheduler, whatever state the certificates are in', async () => {
  expect(await get('/healthz')).toEqual({ status: 200, text: 'ok\n' });
  alive = false;
  expect((await get('/healthz')).status).toBe(503);
});

test('/readyz names what is not usable', async () => {
  expect(await get('/readyz')).toEqual({ status: 503, text: 'new.example.net: placeholder\n' });
  snapshot.certs = CERTS.slice(0, 3);
  expect((await get('/readyz')).status).toBe(200);
});

test('/readyz names a hundred at most, and waits for those that are not read yet', async () => {
  snapshot.certs = Array.from({ length: 10_000 }, () => CERTS[3]);
  expect((await get('/readyz')).text.split('\n').slice(100)).toEqual(['and 9900 more', '']);
  Object.assign(snapshot, { certs: [], unread: 2 });
  expect(await get('/readyz')).toEqual({ status: 503, text: 'not read yet: 2\n' });
  expect((await get('/metrics')).text).toContain('certkeep_certs 2\n');
  expect((await get('/')).text).toContain('<h1>Reading the certificates');
});

test('a store error shows on every route', async () => {
  snapshot.store = { error: new CertkeepError('store-unreachable', 'no answer') };
  expect((await get('/readyz')).text).toContain('shared store: no answer');
  expect((await get('/metrics')).text).toContain('certkeep_store_up 0\n');
  expect((await get('/')).text).toContain('no answer');
  expect(JSON.parse((await get('/status.json')).text)).toEqual({
    certs: CERTS,
    store: { ok: false, error: { code: 'store-unreachable', message: 'no answer' } },
    configError: null,
  });
});

test('/metrics has expiry, renewal, failures and hooks, and no expiry for a placeholder', async () => {
  const lines = (await get('/metrics')).text.split('\n');
  const seconds = (days) => (now + days * DAY) / 1000;
  expect(lines).toEqual(
    expect.arrayContaining([
      `certkeep_cert_expiry_timestamp_seconds{name="example.org"} ${seconds(9)}`,
      `certkeep_cert_renewal_timestamp_seconds{name="example.org"} ${seconds(-21)}`,
      'certkeep_cert_failures{name="example.org"} 4',
      'certkeep_cert_hooks_pending{name="mail.example.com"} 1',
      'certkeep_cert_state{name="new.example.net",state="placeholder"} 1',
    ]),
  );
  expect(lines.filter((line) => /timestamp.*new\.example|store_up/.test(line))).toEqual([]);
  snapshot.certs = [];
  expect((await get('/metrics')).text).not.toContain('example.org');
});

test.each(['packaging/prometheus/alerts.yml', 'docs/monitoring.md'])(
  '%s names only metrics that exist',
  async (file) => {
    snapshot.store = { error: undefined };
    const { text } = await get('/metrics');
    const names = readFileSync(new URL(`../../${file}`, import.meta.url), 'utf8').match(
      /certkeep_\w+/g,
    );
    for (const name of names) expect(text).toContain(`# TYPE ${name} gauge`);
  },
);

test('nothing can be written, and nothing else is served', async () => {
  expect((await get('/status.json', { method: 'POST' })).status).toBe(404);
  expect((await get('/.well-known/acme-challenge/token')).status).toBe(404);
});

test('idle and half-sent connections hold up neither answers nor closing', async () => {
  const address = { host: '127.0.0.1', port: await freePort() };
  const own = await startStatusServer(address, source);
  const sockets = Array.from({ length: 50 }, () => connect(address).on('error', () => {}));
  await Promise.all(sockets.map((socket) => once(socket, 'connect')));
  for (const socket of sockets.slice(25)) socket.write('GET / HT');
  expect((await fetch(`http://127.0.0.1:${address.port}/healthz`)).status).toBe(200);
  const closed = sockets.map((socket) => new Promise((done) => socket.resume().on('close', done)));
  await Promise.all([own.close(), ...closed]);
});

test('a port that is taken is named', async () => {
  await expect(startStatusServer({ host: '127.0.0.1', port }, source)).rejects.toMatchObject({
    code: 'status-listen-failed',
    message: expect.stringContaining(`127.0.0.1:${port}`),
  });
});
