import type { Socket } from 'node:net';
import type { VerifyTarget } from '../config/settings.js';
import { printable } from '../system/errors.js';

const MAX_BYTES = 64 * 1024;
/** A length of 8 and the code 80877103: PostgreSQL's SSLRequest. */
const SSL_REQUEST = Buffer.from([0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f]);
/** RFC 5321, 4.2.1: a reply's last line has no hyphen after its code. */
const SMTP_LAST_LINE = /^(?!\d{3}-)[^\r\n]+(?=\r?\n)/m;

interface Step {
  send?: string | Buffer;
  /** Finds the answer, once all of it has come. */
  answer: RegExp;
  good: RegExp;
}

const DIALOGUES: Record<VerifyTarget['protocol'], Step[]> = {
  tls: [],
  // RFC 3207
  smtp: [
    { answer: SMTP_LAST_LINE, good: /^220\b/ },
    { send: 'EHLO localhost\r\n', answer: SMTP_LAST_LINE, good: /^250\b/ },
    { send: 'STARTTLS\r\n', answer: SMTP_LAST_LINE, good: /^220\b/ },
  ],
  // RFC 9051, 6.2.1
  imap: [
    { answer: /^[^\r\n]+(?=\r?\n)/m, good: /^\* OK\b/i },
    { send: 'a STARTTLS\r\n', answer: /^(?!\* )[^\r\n]+(?=\r?\n)/m, good: /^a OK\b/i },
  ],
  postgres: [{ send: SSL_REQUEST, answer: /^./s, good: /^S/ }],
};

/** Talks in plain text until the server expects a TLS handshake. */
export async function negotiateTls(
  socket: Socket,
  protocol: VerifyTarget['protocol'],
): Promise<void> {
  for (const { send, answer, good } of DIALOGUES[protocol]) {
    if (send !== undefined) socket.write(send);
    const line = await readAnswer(socket, answer);
    if (!good.test(line)) throw new Error(`it would not start TLS ("${printable(line, 100)}")`);
  }
}

function readAnswer(socket: Socket, answer: RegExp): Promise<string> {
  return new Promise((resolve, reject) => {
    let text = '';
    const finish = (outcome: string | Error): void => {
      socket.off('data', onData).off('close', onClose).off('error', finish);
      if (typeof outcome === 'string') resolve(outcome);
      else reject(outcome);
    };
    const onClose = (): void => {
      finish(new Error('it closed the connection'));
    };
    const onData = (chunk: Buffer): void => {
      text += chunk.toString('latin1');
      const found = answer.exec(text)?.[0];
      if (found !== undefined) finish(found);
      else if (text.length > MAX_BYTES) finish(new Error('it sent too much before TLS'));
    };
    if (socket.destroyed) onClose();
    else socket.on('data', onData).on('close', onClose).on('error', finish);
  });
}
