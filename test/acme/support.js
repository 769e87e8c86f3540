import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach } from 'vitest';
import { startBind, startPebble, startRelay, whyNotIsolated } from '../../pebble/servers.js';
import { startCaddyCa, startVault } from '../../pebble/servers.js';
import { readAccount } from '../../src/acme/account-store.js';
import { openIssuers } from '../../src/acme/issuers.js';
import { openFileStore } from '../../src/state/files.js';
import { buildCsr } from '../../src/x509/builder.js';
import { generateKey } from '../../src/x509/keys.js';
import { tempDir } from '../support/cli.js';

/** `lines` collects the log. */
export function testContext({ signal = new AbortController().signal, now = Date.now } = {}) {
  const lines = [];
  const at = (level) => (message) => lines.push(`${level}: ${message}`);
  const log = { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
  return { clock: { now }, log, signal, lines };
}

export function failureOf(promise) {
  return promise.then(
    () => Promise.reject(new Error('it did not fail')),
    (error) => error,
  );
}

/** Changes the JSON of the CA's replies of one kind. */
export function rewriting(kind, change) {
  return async (request, forward) => {
    if (request.kind !== kind) return undefined;
    const reply = await forward();
    const body = JSON.parse(reply.body);
    return { ...reply, body, ...change(body, reply) };
  };
}

/** Applies an interceptor to the first `count` requests of one kind. */
export function first(kind, interceptor, count = 1) {
  return (request, ...rest) =>
    request.kind === kind && count-- > 0 ? interceptor(request, ...rest) : undefined;
}

/** The CA carries the request out, but its reply never arrives. */
export async function loseReply(_request, forward, response) {
  await forward();
  response.destroy();
}

/** A clock that runs twenty times too fast, so that certkeep's patience with a CA ends sooner. */
export function hurriedClock(start = Date.now()) {
  return () => start + (Date.now() - start) * 20;
}

async function startPebbleLab(httpPort, options) {
  const bind = await startBind();
  const pebble = await startPebble({ dnsAddress: bind.address, httpPort, ...options });
  const relay = await startRelay(pebble);
  const stop = () => Promise.all([relay, pebble, bind].map((server) => server.stop()));
  return { bind, pebble, relay, server: { ...relay, rootPem: pebble.rootPem, httpPort, stop } };
}

/** Pebble behind a relay, BIND and an HTTP-01 responder, for the tests of one file or suite. */
export function useLab(pebbleOptions = {}) {
  return useCa((httpPort) => startPebbleLab(httpPort, pebbleOptions));
}

/** The same with `caddy` or `vault`, and no relay. Its tests skip where it cannot run. */
export function usePrivateCa(program) {
  const reason = whyNotIsolated(program);
  const start = { caddy: startCaddyCa, vault: startVault }[program];
  beforeEach(({ skip }) => skip(reason !== undefined, reason));
  return useCa(async (httpPort) => (reason ? {} : { server: await start({ httpPort }) }));
}

function useCa(start) {
  const [answers, webroot] = [new Map(), tempDir()];
  const responder = http.createServer(({ url }, response) => {
    const token = /[\w-]*$/.exec(url)[0];
    const file = join(webroot, '.well-known/acme-challenge', token);
    const answer = answers.get(token) ?? (existsSync(file) ? readFileSync(file) : undefined);
    response.writeHead(answer ? 200 : 404).end(answer);
  });
  const opened = [];
  let counter = 0;
  const solver = {
    typeFor: () => 'http-01',
    pauseAfter: () => undefined,
    present: async (list) => list.forEach((one) => answers.set(one.token, one.keyAuthorization)),
    cleanUp: async (list) => list.forEach(({ token }) => answers.delete(token)),
  };

  /** One run of certkeep. Another with the same `stateDir` is a restart. */
  function host({ stateDir = tempDir(), acceptTerms = true, store, now, ...settings } = {}) {
    store ??= openFileStore(stateDir);
    const ca = { server: lab.server.directoryUrl, serverCaFile: lab.server.caFile, ...settings };
    const issuers = openIssuers({ store, stateDir, acceptTerms });
    const context = testContext({ now });
    const progress = [];
    opened.push(issuers);
    async function order({ keyType = 'ec256', keyPem, signal, ...request } = {}) {
      keyPem ??= await generateKey(keyType);
      const domains = request.domains ?? [`host${++counter}.example.test`];
      const csrPem = buildCsr({ keyPem, domains });
      const saveProgress = async (step) => void progress.push(step);
      const fullchainPem = await (
        await issuers.issuerFor(ca)
      ).order(
        { domains, csrPem, solver, saveProgress, ...request },
        { ...context, signal: signal ?? context.signal },
      );
      return { keyPem, fullchainPem };
    }
    const issuer = () => issuers.issuerFor(ca);
    const account = () => readAccount(store, ca);
    return { stateDir, store, ca, issuers, issuer, context, progress, order, account };
  }

  const lab = { answers, webroot, solver, host };
  beforeAll(async () => {
    await once(responder.listen(0, '127.0.0.1'), 'listening');
    Object.assign(lab, await start(responder.address().port));
  });
  afterEach(() => {
    for (const issuers of opened.splice(0)) issuers.close();
    answers.clear();
    if (!lab.relay) return;
    lab.relay.reset();
    Object.assign(lab.relay, { renewalInfo: undefined, profiles: undefined });
  });
  afterAll(async () => {
    responder.close();
    responder.closeAllConnections();
    await lab.server?.stop();
  });
  return lab;
}
