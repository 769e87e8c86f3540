// The servers that every client is measured against, all on loopback.
import { mkdirSync, mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { serveWebroot } from '../pebble/lab.js';
import { removeDirectory, serverDirectory } from '../pebble/processes.js';
import { startBind, startPebble, startRelay } from '../pebble/servers.js';
import { buildRelease } from '../test/release/build.js';
import { CLI } from '../test/support/cli.js';
import { startLaggingDns } from './lagging-dns.js';

export const DNS_LAG_SECONDS = 5;
const LATENCY_MS = 40;

export async function startLab() {
  const bind = await startBind();
  const pebble = await startPebble({ dnsAddress: bind.address });
  const relay = await startRelay(pebble, { latencyMs: LATENCY_MS });
  const laggingDns = await startLaggingDns(bind, DNS_LAG_SECONDS * 1000);
  const root = serverDirectory('bench');
  process.on('exit', () => removeDirectory(root));
  const webroot = join(root, 'webroot');
  mkdirSync(webroot);
  let web = await serveWebroot(webroot, pebble.httpPort);
  let named = 0;

  return {
    bind,
    pebble,
    relay,
    laggingDns,
    webroot,
    today: { command: [process.execPath, CLI] },
    released: buildRelease,
    newDirectory: () => mkdtempSync(join(root, 'client-')),
    newNames: (count) => Array.from({ length: count }, () => `site${named++}.example.test`),
    /** For a client that answers HTTP-01 from a listener of its own. */
    async withFreeHttpPort(work) {
      await web.stop();
      try {
        return await work();
      } finally {
        web = await serveWebroot(webroot, pebble.httpPort);
      }
    },
    stop: () => Promise.all([web, laggingDns, relay, pebble, bind].map((server) => server.stop())),
  };
}
