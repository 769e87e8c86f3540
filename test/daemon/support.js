import { X509Certificate, createPublicKey, sign } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, onTestFailed, onTestFinished } from 'vitest';
import { request, startBind, startPebble, startRelay } from '../../pebble/servers.js';
import { certkeep, eventually, spawnCertkeep, tempDir, writeConfig } from '../support/cli.js';

export const DAY = 86_400_000;

/** BIND, Pebble and the relay, for the tests of one file. */
export function useCa(pebbleOptions = {}, relayOptions = {}) {
  const ca = {};
  beforeAll(async () => {
    ca.bind = await startBind();
    ca.pebble = await startPebble({ dnsAddress: ca.bind.address, ...pebbleOptions });
    ca.relay = await startRelay(ca.pebble, relayOptions);
    const server = { server: ca.relay.directoryUrl, serverCaFile: ca.relay.caFile };
    ca.byHttp = { ...server, listenHTTP: `127.0.0.1:${ca.pebble.httpPort}` };
    ca.byDns = {
      ...server,
      dnsProvider: 'rfc2136',
      environmentFile: ca.bind.environmentFile,
      dnsResolver: ca.bind.address,
      dnsPropagationServers: [ca.bind.address],
      dnsPropagationWait: 0,
    };
  });
  beforeEach(() => ca.relay.reset());
  afterAll(() => Promise.all([ca.relay, ca.pebble, ca.bind].map((server) => server?.stop())));
  return ca;
}

/** A config, a state directory and a wall clock of their own. */
export function createHost(config) {
  const directory = tempDir();
  const path = (...parts) => join(directory, ...parts);
  const configure = (next) => writeConfig(directory, { acceptTerms: true, ...next });
  const configFile = configure(config);
  const env = {
    NODE_OPTIONS: `--import ${new URL('shifted-clock.js', import.meta.url)}`,
    CLOCK_SHIFT_FILE: path('clock'),
  };
  const live = (name, file) => path('state', name, file);
  const leaf = (name) => new X509Certificate(readFileSync(live(name, 'fullchain.pem')));
  const run = (...args) => certkeep(['-c', configFile, ...args], { env });

  function spawn(args, extraEnv) {
    const child = spawnCertkeep(['-c', configFile, ...args], { env: { ...env, ...extraEnv } });
    child.logs = (pattern) => eventually(() => pattern.test(child.output.stderr));
    child.stop = (signal = 'SIGTERM') => (child.kill(signal), child.done);
    onTestFailed(() => console.error(child.output.stderr));
    onTestFinished(() => child.stop('SIGKILL'));
    return child;
  }

  return {
    path,
    configFile,
    configure,
    live,
    leaf,
    run,
    spawn,
    key: (name) => readFileSync(live(name, 'key.pem'), 'utf8'),
    lines: (file) =>
      existsSync(path(file)) ? readFileSync(path(file), 'utf8').trim().split('\n') : [],
    status: async (name) => JSON.parse((await run('--json', 'status', name)).stdout).certs[0],
    /** Resolves to the leaf once it is one from Pebble, and not `previous`. */
    issued: (name, previous) =>
      eventually(() => {
        const found = leaf(name);
        const isNew = found.serialNumber !== previous?.serialNumber;
        return isNew && found.issuer.includes('Pebble') && found;
      }),
    shiftClock(ms) {
      writeFileSync(path('clock.new'), String(ms));
      renameSync(path('clock.new'), path('clock'));
    },
    async startDaemon(args = [], extraEnv = {}) {
      const daemon = spawn(['daemon', ...args], extraEnv);
      await eventually(() => daemon.exitCode !== null || /started with/.test(daemon.output.stderr));
      if (daemon.exitCode !== null) throw new Error(daemon.output.stderr);
      return daemon;
    },
  };
}

/** As anyone who holds the key can (RFC 8555 section 7.6). */
export async function revokeFromOutside(pebble, leaf, key) {
  const { origin } = new URL(pebble.directoryUrl);
  const trust = { ca: pebble.identity.ca };
  const { headers } = await request(`${origin}/nonce-plz`, { ...trust, method: 'HEAD' });
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const url = `${origin}/revoke-cert`;
  const jwk = createPublicKey(key).export({ format: 'jwk' });
  const header = encode({ alg: 'ES256', jwk, nonce: headers['replay-nonce'], url });
  const payload = encode({ certificate: leaf.raw.toString('base64url'), reason: 1 });
  const signature = sign('sha256', Buffer.from(`${header}.${payload}`), {
    key,
    dsaEncoding: 'ieee-p1363',
  });
  const body = JSON.stringify({
    protected: header,
    payload,
    signature: signature.toString('base64url'),
  });
  const type = { 'content-type': 'application/jose+json' };
  await request(url, { ...trust, method: 'POST', headers: type, body });
}

/** Takes webhooks. `answer` is the HTTP status it gives, or `hang`. */
export async function startReceiver() {
  const receiver = { accepted: [], tries: 0, answer: 200, headers: {} };
  const server = createServer(async (request, response) => {
    const body = JSON.parse(Buffer.concat(await request.toArray()));
    receiver.tries++;
    if (receiver.answer === 'hang') return;
    if (receiver.answer === 200) receiver.accepted.push(body);
    response.writeHead(receiver.answer, receiver.headers).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  receiver.url = `http://127.0.0.1:${server.address().port}/hooks/MARKED-SECRET`;
  receiver.events = () => receiver.accepted.map((body) => body.event);
  return receiver;
}

export function recordingContext(start = Date.UTC(2030, 0, 31, 12)) {
  const ending = new AbortController();
  const context = { time: start, logged: [], signal: ending.signal, abort: () => ending.abort() };
  const note = (message, fields) => context.logged.push({ message, ...fields });
  context.log = { debug: note, info: note, warn: note, error: note };
  context.clock = { now: () => context.time };
  return context;
}

/** The status of a 90-day certificate with `daysLeft` to go. */
export function statusOf(name, now, daysLeft = 80, changes = {}) {
  const at = (days) => new Date(now + days * DAY).toISOString();
  return {
    name,
    state: 'valid',
    domains: [name],
    serial: '0a1b',
    issuer: 'Example CA',
    notBefore: at(daysLeft - 90),
    notAfter: at(daysLeft),
    renewAt: at(daysLeft - 30),
    retryAt: null,
    holds: [],
    fallback: false,
    missingNames: [],
    hooksPending: false,
    pendingRevocations: [],
    warnings: [],
    lastError: null,
    failures: 0,
    needsAttention: false,
    ...changes,
  };
}
