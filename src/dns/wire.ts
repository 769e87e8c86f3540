import { SocketAddress, type Socket } from 'node:net';
import dns2 from 'dns2';
import { CertkeepError } from '../system/errors.js';
import {
  TYPE,
  type Message,
  type ResourceRecord,
  type Header,
  type Question,
  type ReceivedRecord,
} from './message.js';

/** The part of dns2's encoder in use. Its own types leave out UPDATE, EDNS and names. */
interface Encoder {
  new (header: Record<string, number>): { toBuffer(): Buffer };
  Name: { encode(name: string): Buffer };
}
const Packet = dns2.Packet as unknown as Encoder;

function dataFields({ type, name, value }: ResourceRecord): object {
  switch (type) {
    case TYPE.TXT:
      return { data: value.match(/.{1,255}/gs) ?? [''] };
    case TYPE.NS:
      return { ns: value };
    case TYPE.CNAME:
      return { domain: value };
    case TYPE.SOA:
      // Nothing transfers our zones, and a minimum of 0 keeps "no such record" out of caches.
      return {
        primary: value,
        admin: name,
        serial: 1,
        refresh: 3600,
        retry: 600,
        expiration: 86400,
        minimum: 0,
      };
    case TYPE.OPT:
      return { rdata: [] };
    default:
      return { address: value };
  }
}

export function encodeMessage(message: Partial<Message<ResourceRecord>>): Buffer {
  const section = (records: ResourceRecord[] = []): object[] =>
    records.map((record) => ({ ...record, ...dataFields(record) }));
  const packet = new Packet({
    id: message.id ?? 0,
    qr: message.response ? 1 : 0,
    opcode: message.opcode ?? 0,
    aa: message.authoritative ? 1 : 0,
    tc: message.truncated ? 1 : 0,
    rd: message.recursionDesired ? 1 : 0,
    ra: message.recursionAvailable ? 1 : 0,
    rcode: (message.rcode ?? 0) & 0xf,
  });
  return Object.assign(packet, {
    questions: message.questions ?? [],
    answers: section(message.answers),
    authorities: section(message.authorities),
    additionals: section(message.additionals),
  }).toBuffer();
}

/** Uncompressed, as TSIG wants it. */
export function encodeName(name: string): Buffer {
  return Packet.Name.encode(name);
}

export function encodeNumber(value: number, bytes: number): Buffer {
  const buffer = Buffer.alloc(bytes);
  buffer.writeUIntBE(value, 0, bytes);
  return buffer;
}

// dns2's parser drops the records it cannot read without saying so, loses its place at an EDNS
// cookie, and hides the offsets that TSIG needs. Outside bytes are therefore read here.

const MAX_NAME_BYTES = 255;
const MAX_POINTERS = 127;
const POINTER = 0xc0;

function malformed(reason: string): CertkeepError {
  return new CertkeepError('dns-malformed', `a malformed DNS message: ${reason}`);
}

/** RFC 1035 section 5.1, which also keeps control characters out of logs. */
function escapeLabel(label: Buffer): string {
  return label
    .toString('latin1')
    .replace(/[^!-~]|[.\\]/g, (char) => `\\${String(char.charCodeAt(0)).padStart(3, '0')}`);
}

/** A position in a message that cannot move past `end`. */
export class Cursor {
  constructor(
    private readonly message: Buffer,
    public offset = 0,
    private readonly end = message.length,
  ) {}

  get remaining(): number {
    return this.end - this.offset;
  }

  bytes(count: number): Buffer {
    if (count > this.remaining) throw malformed('it ends too soon');
    this.offset += count;
    return this.message.subarray(this.offset - count, this.offset);
  }

  number(bytes: number): number {
    return this.bytes(bytes).readUIntBE(0, bytes);
  }

  /** RFC 1035 section 4.1.4. */
  name(): string {
    const labels: string[] = [];
    let jumped: Cursor | undefined;
    for (let size = 1, pointers = 0; ;) {
      const from = jumped ?? this;
      const length = from.number(1);
      if (length === 0) return labels.join('.');
      if (length >= POINTER) {
        if (++pointers > MAX_POINTERS) throw malformed('a name points in a circle');
        jumped = new Cursor(this.message, (length - POINTER) * 256 + from.number(1));
      } else {
        size += length + 1;
        if (length > 63 || size > MAX_NAME_BYTES) throw malformed('a name is too long');
        labels.push(escapeLabel(from.bytes(length)));
      }
    }
  }
}

function readValue(type: number, data: Cursor): string {
  const string = (): string => data.bytes(data.number(1)).toString();
  switch (type) {
    case TYPE.A:
      return data.bytes(4).join('.');
    case TYPE.AAAA: {
      const address = Array.from({ length: 8 }, () => data.number(2).toString(16)).join(':');
      return new SocketAddress({ address, family: 'ipv6' }).address;
    }
    case TYPE.NS:
    case TYPE.CNAME:
    case TYPE.SOA:
      return data.name().toLowerCase();
    case TYPE.TXT: {
      let text = '';
      while (data.remaining > 0) text += string();
      return text;
    }
    case TYPE.CAA:
      return [data.number(1), string(), data.bytes(data.remaining).toString()].join(' ');
    default:
      return '';
  }
}

function readQuestion(cursor: Cursor): Question {
  return { name: cursor.name(), type: cursor.number(2), class: cursor.number(2) };
}

function readRecord(message: Buffer, cursor: Cursor): ReceivedRecord {
  const offset = cursor.offset;
  const question = readQuestion(cursor);
  const ttl = cursor.number(4);
  const data = cursor.bytes(cursor.number(2));
  const dataCursor = new Cursor(message, cursor.offset - data.length, cursor.offset);
  return { ...question, ttl, offset, data, value: readValue(question.type, dataCursor) };
}

export function decodeHeader(message: Buffer): Header {
  const cursor = new Cursor(message);
  const id = cursor.number(2);
  const flags = cursor.number(2);
  return {
    id,
    response: (flags & 0x8000) !== 0,
    opcode: (flags >> 11) & 0xf,
    authoritative: (flags & 0x400) !== 0,
    truncated: (flags & 0x200) !== 0,
    recursionDesired: (flags & 0x100) !== 0,
    recursionAvailable: (flags & 0x80) !== 0,
    rcode: flags & 0xf,
  };
}

/** Throws at the first fault, so a count larger than the message costs nothing. */
export function decodeMessage(message: Buffer): Message {
  const counts = new Cursor(message, 4);
  const cursor = new Cursor(message, 12);
  const section = <T>(read: () => T): T[] => {
    const items: T[] = [];
    for (let left = counts.number(2); left > 0; left--) items.push(read());
    return items;
  };
  const record = (): ReceivedRecord => readRecord(message, cursor);
  return {
    ...decodeHeader(message),
    questions: section(() => readQuestion(cursor)),
    answers: section(record),
    authorities: section(record),
    additionals: section(record),
  };
}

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
