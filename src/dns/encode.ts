import dns2 from 'dns2';
import { TYPE, type Message, type ResourceRecord } from './message.js';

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
