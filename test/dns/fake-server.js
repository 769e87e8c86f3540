import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { freePort } from '../../pebble/servers.js';
import { exchange } from '../../src/dns/exchange.js';
import { CLASS, TYPE } from '../../src/dns/message.js';
import { decodeMessage, encodeMessage, frame, onFrames } from '../../src/dns/wire.js';

export const never = new AbortController().signal;

/**
 * A DNS server for the faults that real ones will not show on demand. It lasts for one test.
 * `udp` and `tcp` map a request's bytes to a reply, a list of replies, or nothing.
 */
export async function startFakeServer({ udp, tcp, host = '127.0.0.1', port }) {
  port ??= await freePort();
  let isOpen = true;
  async function repliesTo(handler, ...request) {
    try {
      return [(await handler(...request)) ?? []].flat();
    } catch (error) {
      // A resent request may still be on its way to a server that the test has stopped.
      if (isOpen) throw error;
      return [];
    }
  }
  if (udp) {
    const socket = createSocket(host.includes(':') ? 'udp6' : 'udp4');
    socket.on('message', async (bytes, peer) => {
      for (const reply of await repliesTo(udp, bytes)) {
        if (isOpen) socket.send(reply, peer.port, peer.address);
      }
    });
    await once(socket.bind(port, host), 'listening');
    onTestFinished(() => void socket.close());
  }
  if (tcp) {
    const server = createServer((socket) => {
      socket.on('error', () => {});
      onFrames(socket, async (bytes) => {
        for (const reply of await repliesTo(tcp, bytes, socket)) socket.write(frame(reply));
      });
    });
    await once(server.listen(port, host), 'listening');
    onTestFinished(() => void server.close());
  }
  // These hooks run last to first.
  onTestFinished(() => void (isOpen = false));
  return { host, port, address: `${host}:${port}` };
}

/** A handler that passes each request on to a real server. */
export function forwardTo({ port }) {
  const options = { signal: never, timeoutMs: 20_000 };
  return async (bytes) => (await exchange({ host: '127.0.0.1', port }, bytes, options)).bytes;
}

export function replyTo(bytes, fields = {}) {
  const { id, opcode, questions } = decodeMessage(bytes);
  return encodeMessage({ id, opcode, questions, response: true, authoritative: true, ...fields });
}

export function record(name, type, value) {
  return { name, type: TYPE[type], class: CLASS.IN, ttl: 0, value };
}
