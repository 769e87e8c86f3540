// At boot, certkeep can be ready before the web server that hands out its answers. Ordering the
// unit after that server could deadlock the boot, so an HTTP challenge waits for it here instead.
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import type { Context } from '../system/context.js';
import { runProgram } from '../system/programs.js';
import { sleep } from '../system/retry.js';
import { SECOND } from '../system/time.js';

const WEB_SERVERS =
  'nginx|openresty|angie|apache2|httpd|caddy|lighttpd|h2o|haproxy|traefik|varnish';
/** A line of `systemctl list-jobs`: the job's number, its unit and its type. */
const START_JOB = new RegExp(
  String.raw`^\s*\d+\s+((?:${WEB_SERVERS})(?:@\S*)?)\.service\s+(?:re)?start\s`,
  'm',
);
/** A line of /proc/net/tcp: local port 0x50, state TCP_LISTEN. */
const LISTENER = /^\s*\d+: [\dA-F]+:0050 \S+ 0A /m;

const PATIENCE_MS = 60 * SECOND;
/** A unit of `Type=simple` counts as started before it listens. */
const AFTER_START_MS = 5 * SECOND;
const PAUSE_MS = 500;

let asking: Promise<string | undefined> | undefined;

/** The web server that systemd is about to start. Orders that ask together share one call. */
function startingServer(): Promise<string | undefined> {
  return (asking ??= runProgram(['systemctl', 'list-jobs', '--no-legend', '--full'], {
    timeoutMs: 5 * SECOND,
  })
    .then(({ stdout }) => START_JOB.exec(stdout)?.[1])
    .catch(() => undefined)
    .finally(() => (asking = undefined)));
}

async function isPort80Open(): Promise<boolean> {
  const tables = ['tcp', 'tcp6'].map((name) =>
    readFile(`/proc/net/${name}`, 'latin1').catch(() => ''),
  );
  return (await Promise.all(tables)).some((table) => LISTENER.test(table));
}

/** Returns at once unless a web server of this host is on its way up. It never fails an order. */
export async function awaitWebServer({ log, signal }: Context): Promise<void> {
  if (!existsSync('/run/systemd/system')) return;
  const server = await startingServer();
  if (server === undefined || (await isPort80Open())) return;
  log.info(`waiting for ${server} to open port 80`);
  let deadline = performance.now() + PATIENCE_MS;
  while (performance.now() < deadline) {
    await sleep(PAUSE_MS, signal);
    if (await isPort80Open()) return;
    if (!(await startingServer()))
      deadline = Math.min(deadline, performance.now() + AFTER_START_MS);
  }
  log.warn(`${server} has not opened port 80; going on without it`);
}
