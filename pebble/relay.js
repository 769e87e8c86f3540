// Stands in front of Pebble and adds what Pebble 2.4 lacks: renewal information (RFC 9773),
// profiles, latency and faults. The Host header is passed on, so Pebble's URLs name the relay.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import https from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import { request } from './tls.js';

const RENEWAL_PATH = '/renewal-info';
const KINDS = {
  dir: 'directory',
  'nonce-plz': 'newNonce',
  'sign-me-up': 'newAccount',
  'my-account': 'account',
  'rollover-account-key': 'keyChange',
  'order-plz': 'newOrder',
  'my-order': 'order',
  authZ: 'authorization',
  chalZ: 'challenge',
  'finalize-order': 'finalize',
  certZ: 'certificate',
  'revoke-cert': 'revokeCert',
  'renewal-info': 'renewalInfo',
};

/** An ACME error reply (RFC 8555 section 6.7), for an interceptor to return. */
export function problem(status, type, detail, headers = {}) {
  return {
    status,
    headers: { 'content-type': 'application/problem+json', ...headers },
    body: { type: `urn:ietf:params:acme:error:${type}`, detail, status },
  };
}

/**
 * `latencyMs`, `renewalInfo` and `profiles` are also properties that can be changed at any time.
 *
 * - `renewalInfo`: `true` (a window two thirds through the lifetime), `{start, end, retryAfter?,
 *   explanationURL?}`, or a function from `(certId, certificate)` to either.
 * - `profiles`: a list of names, or `{name: description}`.
 * - `requests`: `{method, path, kind, headers, body, protected, payload, at, status}` each.
 * - `intercept(fn)`: `fn(request, forward, response)` returns `{status, headers?, body?}` to answer,
 *   or nothing to let the request pass. `await forward()` gives the normal reply, to change or
 *   delay; `response` is Node's, to hang or cut. Returns a function that removes `fn`.
 */
export async function startRelay(pebble, { latencyMs = 0, renewalInfo, profiles } = {}) {
  const { ca, cert, key } = pebble.identity;
  const agent = new https.Agent({ keepAlive: true, ca, servername: 'localhost' });
  const interceptors = new Set();
  const certificates = new Map();

  const askPebble = ({ path, ...options }) =>
    request(new URL(pebble.directoryUrl).origin + path, { ...options, agent });

  async function answer(entry) {
    if (entry.kind === 'renewalInfo') return renewalReply(relay.renewalInfo, entry, certificates);
    const { profile, replaces } = entry.kind === 'newOrder' ? (entry.payload ?? {}) : {};
    if (replaces) relay.replaces.push(replaces);
    if (profile && !Object.hasOwn(profileTable(relay.profiles) ?? {}, profile)) {
      return problem(400, 'invalidProfile', `no profile is named ${profile}`);
    }
    const { method, path, headers, body } = entry;
    const reply = await askPebble({ method, path, headers, body });
    if (reply.status !== 200 || !reply.body) return reply;
    if (entry.kind === 'directory') return extendDirectory(reply, relay, headers.host);
    if (entry.kind === 'certificate') {
      const certificate = new X509Certificate(reply.body);
      certificates.set(BigInt(`0x${certificate.serialNumber}`), certificate);
    }
    return reply;
  }

  async function decide(entry, response) {
    let forwarded;
    const forward = () => (forwarded ??= answer(entry));
    for (const interceptor of [...interceptors]) {
      const reply = await interceptor(entry, forward, response);
      if (reply?.status || response.headersSent || response.destroyed) return reply;
    }
    return forward();
  }

  async function handle(incoming, response) {
    const entry = describe(incoming, Buffer.concat(await incoming.toArray()).toString());
    relay.requests.push(entry);
    if (relay.latencyMs) await sleep(relay.latencyMs);
    const reply = await decide(entry, response);
    if (response.headersSent || response.destroyed) return;
    const headers = { ...reply.headers };
    // A real CA sends a nonce with its errors too.
    if (entry.method === 'POST' && !('replay-nonce' in headers)) {
      const fresh = await askPebble({ method: 'HEAD', path: '/nonce-plz' });
      headers['replay-nonce'] = fresh.headers['replay-nonce'];
    }
    entry.status = reply.status;
    send(response, { ...reply, headers });
  }

  const server = https.createServer({ cert, key }, (incoming, response) => {
    handle(incoming, response).catch((error) => {
      if (response.headersSent) response.destroy();
      else send(response, { status: 502, headers: {}, body: `relay: ${error.message}` });
    });
  });
  // Closing an idle connection could cross a slow client's next request.
  server.keepAliveTimeout = 0;
  server.on('secureConnection', () => relay.connections++);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();

  const relay = {
    directoryUrl: `https://127.0.0.1:${port}/dir`,
    caFile: pebble.caFile,
    port,
    latencyMs,
    renewalInfo,
    profiles,
    requests: [],
    replaces: [],
    connections: 0,
    count: (kind) => relay.requests.filter((entry) => entry.kind === kind).length,
    intercept(interceptor) {
      interceptors.add(interceptor);
      return () => interceptors.delete(interceptor);
    },
    /** Forgets the interceptors and everything recorded. */
    reset() {
      interceptors.clear();
      relay.requests.length = relay.replaces.length = relay.connections = 0;
    },
    async stop() {
      server.close();
      server.closeAllConnections();
      agent.destroy();
    },
  };
  return relay;
}

function describe({ method, url: path, headers }, body) {
  const jws = parseJson(body);
  const decode = (part) => parseJson(Buffer.from(part ?? '', 'base64url').toString());
  return {
    method,
    path,
    kind: KINDS[path.split('/')[1]],
    headers,
    body,
    protected: decode(jws?.protected),
    payload: decode(jws?.payload),
    at: Date.now(),
  };
}

function parseJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function send(response, { status, headers, body = '' }) {
  const raw = typeof body === 'string' || Buffer.isBuffer(body);
  if (!raw) response.setHeader('content-type', 'application/json');
  for (const [name, value] of Object.entries(headers)) {
    const framing = /^(content-length|transfer-encoding|connection|keep-alive)$/i.test(name);
    if (!framing && value !== undefined) response.setHeader(name, value);
  }
  response.statusCode = status;
  response.end(raw ? body : JSON.stringify(body));
}

function profileTable(profiles) {
  if (!Array.isArray(profiles)) return profiles;
  return Object.fromEntries(profiles.map((name) => [name, `The ${name} profile`]));
}

function extendDirectory(reply, { renewalInfo, profiles }, host) {
  const directory = JSON.parse(reply.body);
  directory.renewalInfo = renewalInfo ? `https://${host}${RENEWAL_PATH}` : undefined;
  directory.meta = { ...directory.meta, profiles: profileTable(profiles) };
  return { ...reply, body: JSON.stringify(directory) };
}

function renewalReply(setting, { path }, certificates) {
  const certId = path.slice(RENEWAL_PATH.length + 1);
  const serial = /^[\w-]+\.([\w-]{2,})$/.exec(certId)?.[1];
  if (!serial) return problem(400, 'malformed', 'not a certificate identifier');
  const hex = Buffer.from(serial, 'base64url').toString('hex');
  const certificate = certificates.get(BigInt(`0x${hex}`));
  const chosen = typeof setting === 'function' ? setting(certId, certificate) : setting;
  const window = chosen?.start === undefined ? certificate && usualWindow(certificate) : chosen;
  if (!chosen || !window) return problem(404, 'malformed', 'unknown certificate');
  return {
    status: 200,
    headers: { 'retry-after': String(chosen.retryAfter ?? 21_600) },
    body: {
      suggestedWindow: { start: new Date(window.start), end: new Date(window.end) },
      explanationURL: chosen.explanationURL,
    },
  };
}

function usualWindow(certificate) {
  const from = Date.parse(certificate.validFrom);
  const lifetime = Date.parse(certificate.validTo) - from;
  return { start: from + lifetime * 0.66, end: from + lifetime * 0.68 };
}
