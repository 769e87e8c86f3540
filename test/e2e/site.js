// One Pebble, relay and BIND per test file, and a config with its own state per test.
import { X509Certificate, createPrivateKey } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished } from 'vitest';
import { serveWebroot } from '../../pebble/lab.js';
import { startBind, startPebble, startRelay } from '../../pebble/servers.js';
import { certkeep, spawnCertkeep, tempDir, writeConfig } from '../support/cli.js';

export function useServers(pebbleOptions = {}) {
  const servers = {};
  beforeAll(async () => {
    servers.bind = await startBind();
    servers.pebble = await startPebble({ dnsAddress: servers.bind.address, ...pebbleOptions });
    servers.relay = await startRelay(servers.pebble);
  });
  beforeEach(() => servers.relay.reset());
  afterAll(() => Promise.all(Object.values(servers).map((server) => server.stop())));
  return servers;
}

export function dnsChallenge(bind) {
  return {
    dnsProvider: 'rfc2136',
    environmentFile: bind.environmentFile,
    dnsResolver: bind.address,
    dnsPropagationServers: [bind.address],
  };
}

/** A config whose certificates use a webroot by default. Each reload is logged by service name. */
export async function createSite({ pebble, relay }, certs, { serve = true, defaults } = {}) {
  const directory = tempDir();
  const webroot = join(directory, 'webroot');
  const reloadLog = join(directory, 'reloads');
  if (serve) onTestFinished((await serveWebroot(webroot, pebble.httpPort)).stop);

  const site = {
    directory,
    webroot,
    configure(newCerts, top) {
      const common = {
        server: relay.directoryUrl,
        serverCaFile: relay.caFile,
        webroot,
        reloadCommand: ['sh', '-c', 'echo "$1" >> "$0"', reloadLog],
        ...defaults,
      };
      writeConfig(directory, { acceptTerms: true, defaults: common, certs: newCerts, ...top });
    },
    run: (args, options) => certkeep(args, { cwd: directory, ...options }),
    spawn: (args, options) => spawnCertkeep(args, { cwd: directory, ...options }),
    async issue(args = [], options = {}) {
      const result = await site.run(['issue', ...args], options);
      expect(result.status, result.stdout + result.stderr).toBe(0);
      return result;
    },
    status: async (name) =>
      JSON.parse((await site.run(['status', '--json', name])).stdout).certs[0],
    path: (name, file = '') => join(directory, 'state', name, file),
    read: (name, file) => readFileSync(site.path(name, file), 'utf8'),
    /** The installed certificate, once it is known to match the installed key. */
    leaf(name) {
      const leaf = new X509Certificate(site.read(name, 'fullchain.pem'));
      expect(leaf.checkPrivateKey(createPrivateKey(site.read(name, 'key.pem')))).toBe(true);
      return leaf;
    },
    isIssued: (name) => site.leaf(name).issuer.includes('Pebble'),
    names: (name) => site.leaf(name).subjectAltName.split(', ').sort(),
    reloads: () =>
      existsSync(reloadLog) ? readFileSync(reloadLog, 'utf8').trim().split('\n') : [],
  };
  site.configure(certs);
  return site;
}

/** Leaves the first request of a kind unanswered, and resolves when it arrives. */
export function holdFirst(relay, kind) {
  return new Promise((arrived) => {
    const remove = relay.intercept((request) => {
      if (request.kind !== kind) return undefined;
      remove();
      arrived();
      return new Promise(() => {});
    });
  });
}

export function manyCerts(count, settings = {}) {
  return Object.fromEntries(
    Array.from({ length: count }, (_, index) => [`host${index}.example.test`, settings]),
  );
}
