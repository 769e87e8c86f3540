import { once } from 'node:events';
import { createServer } from 'node:net';
import { PassThrough } from 'node:stream';
import { createSecureContext, TLSSocket } from 'node:tls';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../pebble/servers.js';
import { negotiateTls } from '../../src/hooks/starttls.js';
import { serverNameFor, verifyServed } from '../../src/hooks/verify.js';
import { readFacts } from '../../src/x509/pair.js';
import { context, newPair, settings } from '../live/support.js';

const [ours, other, rsa] = await Promise.all([
  newPair(),
  newPair(),
  newPair({ keyType: 'rsa2048' }),
]);
const contextOf = (...pairs) =>
  createSecureContext({ key: pairs.map((p) => p.keyPem), cert: pairs.map((p) => p.fullchainPem) });

function startTls(socket, secureContext, options) {
  new TLSSocket(socket, { isServer: true, secureContext, ...options }).on('error', () => {});
}

async function listen(onConnection) {
  const server = createServer((socket) => onConnection(socket.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return server.address().port;
}

function verify(port, { protocol = 'tls', pair = ours, ...timing } = {}) {
  const cert = settings({ verify: [{ protocol, host: '127.0.0.1', port }] });
  return verifyServed(cert, readFacts(pair.fullchainPem), context, {
    patienceMs: 0,
    downMs: 0,
    ...timing,
  });
}

test("asks for the certificate's name, not the address", async () => {
  const SNICallback = (name, done) => done(null, contextOf(name === 'example.test' ? ours : other));
  const port = await listen((socket) => startTls(socket, contextOf(other), { SNICallback }));
  await expect(verify(port)).resolves.toBeUndefined();
});

test.each([
  ['Mail.example.test', ['example.test', '*.example.test'], 'mail.example.test'],
  ['localhost', ['*.example.test', 'example.test'], 'example.test'],
  ['::1', ['*.example.test'], 'certkeep-verify.example.test'],
  ['127.0.0.1', ['127.0.0.1'], undefined],
])('at %s, a certificate for %j is asked for as %s', (host, domains, name) => {
  expect(serverNameFor(host, domains)).toBe(name);
});

test('waits for a reload that takes a moment', async () => {
  let seen = 0;
  const port = await listen((socket) => startTls(socket, contextOf(++seen > 2 ? ours : other)));
  await verify(port, { patienceMs: 60_000 });
  expect(seen).toBe(3);
});

test('names the certificate that is served instead', async () => {
  const port = await listen((socket) => startTls(socket, contextOf(other)));
  await expect(verify(port)).rejects.toMatchObject({
    code: 'verify-mismatch',
    message: expect.stringContaining(readFacts(other.fullchainPem).serial),
  });
});

test('finds either certificate of a server that has an RSA and an EC one', async () => {
  const port = await listen((socket) => startTls(socket, contextOf(ours, rsa)));
  for (const pair of [ours, rsa]) await expect(verify(port, { pair })).resolves.toBeUndefined();
});

test('speaks IMAP, skipping untagged lines', async () => {
  const port = await listen((socket) => {
    socket.write('* OK ready\r\n');
    socket.once('data', (line) => {
      socket.write(`* CAPABILITY IMAP4rev2\r\n${String(line).split(' ')[0]} OK go on\r\n`);
      startTls(socket, contextOf(ours));
    });
  });
  await expect(verify(port, { protocol: 'imap' })).resolves.toBeUndefined();
});

test('an SMTP dialogue is read the same however its bytes are split', async () => {
  const replies = ['220-one\r\n220 two\r\n', '250-a\r\n250-STARTTLS\r\n250 z\r\n', '220 go\r\n'];
  const check = async (size) => {
    const socket = new PassThrough();
    const sent = [];
    const reply = () => {
      for (const piece of replies[sent.length].match(new RegExp(`[^]{1,${size}}`, 'g'))) {
        setImmediate(() => socket.push(piece));
      }
    };
    socket.write = (line) => sent.push(line) && reply();
    reply();
    await negotiateTls(socket, 'smtp');
    expect(sent).toEqual(['EHLO localhost\r\n', 'STARTTLS\r\n']);
  };
  await fc.assert(fc.asyncProperty(fc.integer({ min: 1, max: 40 }), check), { seed: 25 });
});

test.each([
  ['tls', 'hangs', () => {}, /did not answer in time/],
  ['smtp', 'hangs', () => {}, /did not answer in time/],
  ['tls', 'answers with HTML', (s) => s.end('<html>Bad request</html>'), /TLS failed/],
  [
    'imap',
    'answers with HTML',
    (s) => s.end('<html>\x1b[2J\n'),
    /would not start TLS \("<html> \[2J"\)/,
  ],
  ['smtp', 'drops the connection', (s) => s.end(), /closed the connection/],
  ['smtp', 'sends too much', (s) => s.write('x'.repeat(200_000)), /too much/],
  ['smtp', 'refuses us', (s) => s.write('554 go away\r\n'), /554 go away/],
  ['postgres', 'has ssl off', (s) => s.once('data', () => s.write('N')), /would not start TLS/],
])('a %s server that %s gets a clear error', async (protocol, fault, serve, message) => {
  const timing = fault === 'hangs' ? { connectionMs: 300 } : {};
  await expect(verify(await listen(serve), { protocol, ...timing })).rejects.toMatchObject({
    code: 'verify-unreachable',
    message: expect.stringMatching(message),
  });
});

test('a closed port is named', async () => {
  const port = await freePort();
  await expect(verify(port)).rejects.toThrow(new RegExp(`127.0.0.1:${port}: .*ECONNREFUSED`));
});
