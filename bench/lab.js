// The servers that every client is measured against, all on loopback.
import { mkdirSync, mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { serveWebroot } from '../pebble/lab.js';
import { removeDirectory, serverDirectory } from '../pebble/processes.js';
import { startBind, startPebble, startRelay } from '../pebble/servers.js';

const LATENCY_MS = 40;

export async function startLab() {
  const bind = await startBind();
  const pebble = await startPebble({ dnsAddress: bind.address });
  const relay = await startRelay(pebble, { latencyMs: LATENCY_MS });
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
    webroot,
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
    stop: () => Promise.all([web, relay, pebble, bind].map((server) => server.stop())),
  };
}
