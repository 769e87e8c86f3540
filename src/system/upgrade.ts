import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { connect, type ConnectionOptions, type TLSSocket } from 'node:tls';

/**
 * Starts TLS on a connection that is already in use. Node 22 and 24 drop some handshakes when they
 * take over such a socket's handle, so TLS gets a plain stream in front of it.
 */
export function upgradeToTls(socket: Socket, options: ConnectionOptions): TLSSocket {
  const stream = new Duplex({
    read: () => socket.resume(),
    write: (chunk: Buffer, _encoding, done) => socket.write(chunk, () => done()),
    final: (done) => socket.end(done),
    destroy(_error, done) {
      socket.destroy();
      done(null);
    },
  });
  socket.on('data', (chunk) => stream.push(chunk) || socket.pause());
  // An error reaches TLS as the end of the stream, after whatever had arrived.
  socket.on('error', () => undefined).on('close', () => stream.push(null));
  return connect({ ...options, socket: stream });
}
