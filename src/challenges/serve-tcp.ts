import { once } from 'node:events';
import type { Server, Socket } from 'node:net';
import type { ListenAddress } from '../config/settings.js';
import { SECOND } from '../system/time.js';
import type { Stop } from './shared-listener.js';

/** A validation is one short exchange, so even a connection that keeps talking gets no longer. */
const CONNECTION_LIFETIME_MS = 10 * SECOND;
export const MAX_CONNECTIONS = 256;

/** Listens on a port that anyone can reach, without letting slow or idle peers keep the CA out. */
export async function serveTcp(server: Server, address: ListenAddress): Promise<Stop> {
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => {
    // The oldest gives way: turning the newest away would turn the CA away.
    const [oldest] = sockets;
    if (oldest && sockets.size >= MAX_CONNECTIONS) {
      sockets.delete(oldest);
      oldest.destroy();
    }
    sockets.add(socket);
    const timer = setTimeout(() => socket.destroy(), CONNECTION_LIFETIME_MS).unref();
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      clearTimeout(timer);
      sockets.delete(socket);
    });
  });
  await once(server.listen(address), 'listening');
  // From here on an error is one failed accept.
  server.on('error', () => undefined);
  return async () => {
    const closed = once(server.close(), 'close');
    for (const socket of sockets) socket.destroy();
    await closed;
  };
}
