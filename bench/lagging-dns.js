import { createSocket } from 'node:dgram';
import { once } from 'node:events';

/** RFC 1035 section 4.1.1. */
const HEADER_BYTES = 12;
const AUTHORITATIVE_REPLY = 0x8400;

/**
 * Stands in for a slow secondary of `bind`. It has no record at a name until `lagMs` after it was
 * first asked for that name, and from then on passes the questions to `bind`.
 */
export async function startLaggingDns(bind, lagMs) {
  const firstAsked = new Map();
  const socket = createSocket('udp4');
  socket.on('message', (query, client) => {
    const reply = (bytes) => socket.send(bytes, client.port, client.address);
    const name = query.toString('latin1', HEADER_BYTES, query.indexOf(0, HEADER_BYTES));
    if (!firstAsked.has(name)) firstAsked.set(name, performance.now());
    if (performance.now() - firstAsked.get(name) < lagMs) {
      query.writeUInt16BE(AUTHORITATIVE_REPLY, 2);
      return reply(query);
    }
    const upstream = createSocket('udp4').unref();
    upstream.once('message', (answer) => {
      upstream.close();
      reply(answer);
    });
    upstream.bind(0, '127.0.0.1', () => upstream.send(query, bind.port, '127.0.0.1'));
  });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  return { address: `127.0.0.1:${socket.address().port}`, stop: () => socket.close() };
}
