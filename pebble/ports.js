import { randomInt } from 'node:crypto';
import dgram from 'node:dgram';
import { once } from 'node:events';
import net from 'node:net';

// Both ranges lie below the ephemeral one, so no outgoing connection takes a port of theirs.
const FIRST_PORT = 12_000;
const PORT_COUNT = 10_000;

/**
 * A loopback port that is free for both TCP and UDP. It may stay unbound for long, as Pebble's
 * validation ports do, so no other caller in any process gets it while this process lives.
 */
export async function freePort() {
  for (;;) {
    const port = FIRST_PORT + randomInt(PORT_COUNT);
    if ((await reserve(port)) && (await tcpIsFree(port)) && (await udpIsFree(port))) return port;
  }
}

/** The lock is the port's twin in the next range, which the kernel frees when the process ends. */
export async function reserve(port) {
  return Boolean((await bindUdp(port + PORT_COUNT))?.unref());
}

function tcpIsFree(port) {
  return new Promise((resolve) => {
    const server = net.createServer().once('error', () => resolve(false));
    server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)));
  });
}

function bindUdp(port) {
  return new Promise((resolve) => {
    const socket = dgram.createSocket('udp4');
    socket.once('error', () => socket.close(() => resolve(undefined)));
    socket.bind(port, '127.0.0.1', () => resolve(socket));
  });
}

async function udpIsFree(port) {
  const socket = await bindUdp(port);
  if (socket) await once(socket.close(), 'close');
  return Boolean(socket);
}

export function accepts(port) {
  return new Promise((resolve) => {
    const socket = net.connect(port, '127.0.0.1');
    socket.once('error', () => resolve(false));
    socket.once('connect', () => {
      socket.destroy();
      resolve(true);
    });
  });
}
