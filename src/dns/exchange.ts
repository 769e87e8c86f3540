import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { setMaxListeners } from 'node:events';
import { connect, isIP, isIPv6 } from 'node:net';
import { CertkeepError, errnoOf, messageOf, printable } from '../system/errors.js';
import { HEADER_BYTES, PLAIN_UDP_BYTES, type Message } from './message.js';
import { formatServer, type DnsServer } from './servers.js';
import { withSocket } from './sockets.js';
import { decodeHeader, decodeMessage, frame, onFrames } from './wire.js';

export interface ExchangeOptions {
  signal: AbortSignal;
  /** From when the message is sent: the wait for a free socket does not count. */
  timeoutMs: number;
}

export interface Reply extends Message {
  bytes: Buffer;
}

const FIRST_RESEND_MS = 250;
/** UDP's share of the time. The rest is for TCP, in case a firewall drops datagrams. */
const UDP_SHARE = 0.6;

const FAULTS: Record<string, string> = {
  ECONNREFUSED: 'nothing listens there',
  ECONNRESET: 'it closed the connection',
  ENOTFOUND: 'that host name is unknown',
  EHOSTUNREACH: 'there is no route to it',
  ENETUNREACH: 'there is no route to it',
};

type Start<T> = (resolve: (value: T) => void, reject: (error: Error) => void) => () => void;

/** Runs `start` until it settles or time is up, then calls the function that it returned. */
async function bounded<T>({ signal, timeoutMs }: ExchangeOptions, start: Start<T>): Promise<T> {
  signal.throwIfAborted();
  // Many names are looked up at once, which Node would take for a leak.
  setMaxListeners(0, signal);
  const undo: (() => void)[] = [];
  try {
    return await new Promise<T>((resolve, reject) => {
      const giveUp = (): void => {
        reject(new Error('timed out'));
      };
      const timer = setTimeout(giveUp, timeoutMs);
      signal.addEventListener('abort', giveUp);
      undo.push(() => {
        clearTimeout(timer);
        signal.removeEventListener('abort', giveUp);
      });
      undo.push(start(resolve, reject));
    });
  } finally {
    for (const step of undo) step();
  }
}

/** RFC 5452 section 9.1: the id, and the question if there is one, must be those we sent. */
function isReplyTo(request: Buffer, bytes: Buffer): boolean {
  if (bytes.length < HEADER_BYTES) return false;
  const header = decodeHeader(bytes);
  if (!header.response || header.id !== request.readUInt16BE(0)) return false;
  if (bytes.readUInt16BE(4) === 0)
    return header.truncated || header.rcode !== 0 || header.opcode !== 0;
  const nameEnd = request.indexOf(0, HEADER_BYTES) + 1;
  const question = (message: Buffer): string =>
    message.toString('latin1', HEADER_BYTES, nameEnd).toLowerCase() +
    message.toString('hex', nameEnd, nameEnd + 4);
  return question(bytes) === question(request);
}

function overUdp({ host, port }: DnsServer, request: Buffer): Start<Buffer> {
  return (resolve, reject) => {
    const socket = createSocket(isIPv6(host) ? 'udp6' : 'udp4');
    let timer: NodeJS.Timeout | undefined;
    const send = (waitMs: number): void => {
      socket.send(request, (error) => {
        if (error) reject(error);
      });
      timer = setTimeout(send, waitMs, waitMs * 2);
    };
    socket.on('error', reject);
    socket.on('message', (bytes) => {
      if (isReplyTo(request, bytes)) resolve(bytes);
    });
    socket.on('connect', () => {
      send(FIRST_RESEND_MS);
    });
    socket.connect(port, host);
    return () => {
      clearTimeout(timer);
      socket.close();
    };
  };
}

function overTcp(server: DnsServer, request: Buffer): Start<Buffer> {
  return (resolve, reject) => {
    const socket = connect(server);
    socket.on('error', reject);
    socket.on('close', () => {
      reject(new Error('it closed the connection'));
    });
    onFrames(socket, (bytes) => {
      if (isReplyTo(request, bytes)) resolve(bytes);
      else reject(new Error('it sent something other than the reply'));
    });
    socket.write(frame(request));
    return () => socket.destroy();
  };
}

async function askAddress(
  server: DnsServer,
  request: Buffer,
  { signal, timeoutMs }: ExchangeOptions,
): Promise<Buffer> {
  const udp = (): Promise<Buffer> =>
    bounded({ signal, timeoutMs: timeoutMs * UDP_SHARE }, overUdp(server, request));
  const tcp = (): Promise<Buffer> =>
    bounded({ signal, timeoutMs: timeoutMs * (1 - UDP_SHARE) }, overTcp(server, request));
  // RFC 1035 section 4.2.1. EDNS says what a sender can receive, not what this server can.
  if (request.length > PLAIN_UDP_BYTES) return tcp().catch(udp);
  let bytes: Buffer;
  try {
    bytes = await udp();
  } catch (udpError) {
    return tcp().catch(() => {
      throw udpError;
    });
  }
  if (!decodeHeader(bytes).truncated) return bytes;
  return tcp().catch((error: unknown) => {
    throw new Error(`the reply needs TCP, which failed: ${reasonOf(error)}`);
  });
}

function reasonOf(error: unknown): string {
  return FAULTS[errnoOf(error) ?? ''] ?? printable(messageOf(error));
}

/** The server itself if its host is an address, else what the host's own resolver makes of it. */
export async function addressesOf(
  server: DnsServer,
  options: ExchangeOptions,
): Promise<DnsServer[]> {
  if (isIP(server.host)) return [server];
  const found = await bounded<{ address: string }[]>(options, (resolve, reject) => {
    lookup(server.host, { all: true }).then(resolve, reject);
    return () => undefined;
  });
  return found.map(({ address }) => ({ host: address, port: server.port }));
}

/** Sends one message and returns its reply: by UDP with resends, and by TCP where that fails. */
export async function exchange(
  server: DnsServer,
  request: Buffer,
  options: ExchangeOptions,
): Promise<Reply> {
  let failure: unknown;
  const note = (error: unknown): never[] => {
    options.signal.throwIfAborted();
    failure = error;
    return [];
  };
  const addresses = await addressesOf(server, options).catch(note);
  const each = { signal: options.signal, timeoutMs: options.timeoutMs / addresses.length };
  for (const address of addresses) {
    try {
      const bytes = await withSocket(formatServer(address), options.signal, () =>
        askAddress(address, request, each),
      );
      return { ...decodeMessage(bytes), bytes };
    } catch (error) {
      note(error);
    }
  }
  const cause = `the DNS server ${formatServer(server)} gave no usable answer`;
  throw new CertkeepError('dns-unreachable', `${cause}: ${reasonOf(failure)}`, {
    hint: 'Check its address, and that UDP and TCP can reach it from this host.',
    transient: true,
    cause: failure,
  });
}
