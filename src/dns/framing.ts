import type { Socket } from 'node:net';
import { encodeNumber } from './encode.js';

/** RFC 1035 section 4.2.2: on TCP, each message follows its length. */
export function frame(message: Buffer): Buffer {
  return Buffer.concat([encodeNumber(message.length, 2), message]);
}

export function onFrames(socket: Socket, receive: (message: Buffer) => void): void {
  let pending = Buffer.alloc(0);
  socket.on('data', (chunk: Buffer) => {
    pending = Buffer.concat([pending, chunk]);
    while (!socket.destroyed && pending.length >= 2) {
      const end = 2 + pending.readUInt16BE(0);
      if (pending.length < end) return;
      receive(pending.subarray(2, end));
      pending = pending.subarray(end);
    }
  });
}
