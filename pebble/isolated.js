// Caddy and Vault validate on port 80, and Caddy asks the system's resolver. So each runs in a
// network namespace of its own, with a BIND, and Unix sockets carry connections in and out.
import { execFileSync, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startBind } from './bind.js';
import { CACHE } from './debian.js';
import { accepts } from './ports.js';
import { startProcess } from './processes.js';
import { findProgram, locate } from './programs.js';

const SELF = fileURLToPath(import.meta.url);
const UNSHARE = ['--map-root-user', '--net', '--mount'];
const READY = 'the isolated server is ready';

/** Why `program` cannot be run that way on this machine, if it cannot. */
export function whyNotIsolated(program) {
  const missing = [program, 'unshare', 'mount', 'ip'].find((name) => !locate(name));
  if (missing) return `${missing} is not installed`;
  const script = '"$0" link set lo up && "$1" --bind /dev/null /etc/resolv.conf';
  const args = [...UNSHARE, 'sh', '-c', script, locate('ip'), locate('mount')];
  const { status, stderr } = spawnSync(locate('unshare'), args, { encoding: 'utf8' });
  return status === 0 ? undefined : `no network namespace can be made: ${stderr.trim()}`;
}

async function forward(from, to) {
  const server = net.createServer((near) => {
    const far = net.connect(to);
    near.on('error', () => far.destroy()).pipe(far);
    far.on('error', () => near.destroy()).pipe(near);
  });
  await once(server.listen(from), 'listening');
  return server.unref();
}

const loopback = (port) => ({ host: '127.0.0.1', port });
const socketOf = (directory, port) => ({ path: join(directory, `${port}.socket`) });

/**
 * Starts `program`, whose `port` is then the same port out here. Its port 80 leads to `httpPort`,
 * and every name under example.test to that.
 */
export async function startIsolated({ httpPort, ...inside }) {
  const { directory, port } = inside;
  const forwards = [
    await forward(loopback(port), socketOf(directory, port)),
    await forward(socketOf(directory, 80), loopback(httpPort)),
  ];
  const args = [...UNSHARE, process.execPath, SELF, JSON.stringify(inside)];
  const server = await startProcess('unshare', args, {
    env: { CERTKEEP_SERVER_CACHE: CACHE },
    ready: (output) => output.includes(READY),
  });
  return async () => {
    await server.stop();
    for (const one of forwards) one.close();
  };
}

async function runInside({ program, args, env, directory, port }) {
  const run = (name, ...rest) => execFileSync(findProgram(name).path, rest);
  const resolvConf = join(directory, 'resolv.conf');
  const started = [];
  process.on('SIGTERM', async () => {
    await Promise.all(started.map((server) => server.stop()));
    process.exit();
  });
  writeFileSync(resolvConf, 'nameserver 127.0.0.1\n');
  run('mount', '--bind', resolvConf, '/etc/resolv.conf');
  run('ip', 'link', 'set', 'lo', 'up');
  started.push(await startBind({ port: 53 }));
  // Go's own resolver reads resolv.conf, where the C library might ask a daemon outside.
  const variables = { HOME: directory, GODEBUG: 'netdns=go', ...env };
  started.push(await startProcess(program, args, { env: variables, ready: () => accepts(port) }));
  await forward(loopback(80), socketOf(directory, 80));
  await forward(socketOf(directory, port), loopback(port));
  console.log(READY);
}

if (process.argv[1] === SELF) await runInside(JSON.parse(process.argv[2]));
