import { X509Certificate } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished } from 'vitest';
import { serveWebroot } from '../../pebble/lab.js';
import { startBind, startPebble, startPostgres, startRelay } from '../../pebble/servers.js';
import { newDatabase, sql } from './database.js';
import { certkeep, eventually, spawnCertkeep, tempDir, writeConfig } from '../support/cli.js';

/** Servers for one test file, and an empty database for each test. */
export function useLab({ acme = true } = {}) {
  const lab = {};
  beforeAll(async () => {
    lab.postgres = await startPostgres();
    if (!acme) return;
    lab.bind = await startBind();
    lab.pebble = await startPebble({ dnsAddress: lab.bind.address });
    lab.relay = await startRelay(lab.pebble);
  });
  beforeEach(async () => {
    lab.relay?.reset();
    Object.assign(lab, await newDatabase(lab.postgres));
  });
  afterAll(() =>
    Promise.all([lab.relay, lab.pebble, lab.bind, lab.postgres].map((server) => server?.stop())),
  );
  return lab;
}

/** A host is a directory with its own config and state. Its hook counts its own runs. */
export function newHost(lab, certs, { defaults, skewMs, ...top } = {}) {
  const directory = tempDir();
  const file = (...parts) => join(directory, 'state', ...parts);
  const hookLog = join(directory, 'hooks.log');
  const server = lab.relay
    ? { server: lab.relay.directoryUrl, serverCaFile: lab.relay.caFile }
    : { server: 'selfsigned' };
  const clockFile = join(directory, 'clock');
  if (skewMs !== undefined) writeFileSync(clockFile, String(skewMs));
  const env = skewMs !== undefined && {
    NODE_OPTIONS: `--import ${new URL('../daemon/shifted-clock.js', import.meta.url)}`,
    CLOCK_SHIFT_FILE: clockFile,
  };
  const host = {
    file,
    /** Another build of certkeep to run, as `spawnCertkeep` takes it. */
    command: undefined,
    shiftClock: (ms) => writeFileSync(clockFile, String(ms)),
    configure(wanted, changes = {}) {
      host.config = writeConfig(directory, {
        acceptTerms: true,
        store: lab.files,
        defaults: { ...server, postRun: `echo "$CERTKEEP_NAME" >> ${hookLog}`, ...defaults },
        certs: wanted,
        ...top,
        ...changes,
      });
    },
    run: (...args) => certkeep(['-c', host.config, ...args], { env, command: host.command }),
    async json(...args) {
      const result = await host.run('--json', ...args);
      expect(result.status, result.stderr).toBe(0);
      return JSON.parse(result.stdout);
    },
    root: () => readFileSync(file('selfsigned-root.pem'), 'utf8'),
    async issue(...args) {
      const result = await host.run('issue', ...args);
      expect(result.status, result.stderr).toBe(0);
      return result;
    },
    status: async () => JSON.parse((await host.run('status', '--json')).stdout).certs,
    pair: (name) => readFileSync(file(name, 'full.pem'), 'utf8'),
    leaf: (name) => new X509Certificate(readFileSync(file(name, 'fullchain.pem'))),
    hooks: () => (existsSync(hookLog) ? readFileSync(hookLog, 'utf8').trim().split('\n') : []),
    start(verb = 'daemon', ...args) {
      const child = spawnCertkeep(['-c', host.config, verb, ...args], {
        env,
        command: host.command,
      });
      child.logs = (text) => eventually(() => expect(child.output.stderr).toContain(text));
      onTestFinished(({ task }) => {
        if (task.result.state === 'fail') console.error(child.output.stderr);
        child.kill('SIGKILL');
        return child.done;
      });
      return child;
    },
  };
  host.configure(certs);
  return host;
}

export function untilDaemonsJoin(lab, count) {
  const joined = `SELECT FROM pg_locks JOIN pg_database ON oid = database
    WHERE locktype = 'advisory' AND objsubid = 2 AND objid = pid AND datname = current_database()`;
  return eventually(async () => expect(await sql(lab.url, joined)).toHaveLength(count));
}

/** Waits until every host has the same real pair of each name, and has run its hook for it. */
export function untilIdentical(hosts, names) {
  const check = () => {
    for (const host of hosts) {
      expect(new Set(host.hooks())).toEqual(new Set(names));
      for (const name of names) expect(host.pair(name) === hosts[0].pair(name), name).toBe(true);
    }
  };
  return eventually(check, { timeoutMs: 200_000, intervalMs: 250 });
}

/** Holds the CA's first request of a kind. Resolves once it has come, with a way to let it go. */
export function holdFirst(relay, kind) {
  return new Promise((arrived) => {
    const remove = relay.intercept((request) => {
      if (request.kind !== kind) return undefined;
      remove();
      return new Promise((release) => arrived(release));
    });
  });
}

export const [www, inner] = ['www.example.test', 'inner.example.test'];

/** After `useLab`. Fills in a certificate from Pebble, by a webroot that is served, and a local one. */
export function useCerts(lab) {
  const certs = { [www]: {}, [inner]: { server: 'selfsigned' } };
  let web;
  beforeAll(async () => {
    certs[www].webroot = tempDir();
    web = await serveWebroot(certs[www].webroot, lab.pebble.httpPort);
  });
  afterAll(() => web?.stop());
  return certs;
}
