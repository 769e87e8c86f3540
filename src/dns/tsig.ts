// Transaction signatures, RFC 8945.
import { createHmac, timingSafeEqual } from 'node:crypto';
import { Cursor } from './decode.js';
import { encodeName, encodeNumber } from './encode.js';
import type { Reply } from './exchange.js';
import { CLASS, TYPE } from './message.js';
import { canonical } from './names.js';
import type { TsigKey } from './tsig-key.js';

const FUDGE_SECONDS = 300;
const ADDITIONAL_COUNT_OFFSET = 10;
const EMPTY = Buffer.alloc(0);
const ERRORS = new Map<number, 'BADSIG' | 'BADKEY' | 'BADTIME' | 'BADTRUNC'>([
  [16, 'BADSIG'],
  [17, 'BADKEY'],
  [18, 'BADTIME'],
  [22, 'BADTRUNC'],
]);

interface Variables {
  /** Seconds since the epoch. */
  time: number;
  fudge: number;
  error: number;
  other: Buffer;
}

export type Verdict =
  | { kind: 'verified' | 'unsigned' | 'forged' | 'BADSIG' | 'BADKEY' | 'BADTRUNC' }
  | { kind: 'BADTIME'; serverAheadSeconds: number };

function sized(bytes: Buffer): Buffer {
  return Buffer.concat([encodeNumber(bytes.length, 2), bytes]);
}

function withAdditionals(message: Buffer, change: number): Buffer {
  const copy = Buffer.from(message);
  copy.writeUInt16BE(copy.readUInt16BE(ADDITIONAL_COUNT_OFFSET) + change, ADDITIONAL_COUNT_OFFSET);
  return copy;
}

/** Section 4.3.3. */
function digest(key: TsigKey, covered: Buffer[], variables: Variables): Buffer {
  const input = Buffer.concat([
    ...covered,
    encodeName(key.name),
    encodeNumber(CLASS.ANY, 2),
    encodeNumber(0, 4),
    encodeName(key.algorithm.wireName),
    encodeNumber(variables.time, 6),
    encodeNumber(variables.fudge, 2),
    encodeNumber(variables.error, 2),
    sized(variables.other),
  ]);
  return createHmac(key.algorithm.hash, key.secret).update(input).digest();
}

/** The message with its TSIG record (section 4.2), and the MAC that the reply must cover. */
export function sign(message: Buffer, key: TsigKey, now: number): { bytes: Buffer; mac: Buffer } {
  const variables = { time: Math.floor(now / 1000), fudge: FUDGE_SECONDS, error: 0, other: EMPTY };
  const mac = digest(key, [message], variables).subarray(0, key.algorithm.macBytes);
  const data = Buffer.concat([
    encodeName(key.algorithm.wireName),
    encodeNumber(variables.time, 6),
    encodeNumber(variables.fudge, 2),
    sized(mac),
    message.subarray(0, 2),
    encodeNumber(variables.error, 2),
    sized(variables.other),
  ]);
  const bytes = Buffer.concat([
    withAdditionals(message, 1),
    encodeName(key.name),
    encodeNumber(TYPE.TSIG, 2),
    encodeNumber(CLASS.ANY, 2),
    encodeNumber(0, 4),
    sized(data),
  ]);
  return { bytes, mac };
}

type Signature = Variables & { algorithm: string; mac: Buffer; originalId: Buffer };

function readSignature(data: Buffer): Signature | undefined {
  const cursor = new Cursor(data);
  try {
    return {
      algorithm: canonical(cursor.name()),
      time: cursor.number(6),
      fudge: cursor.number(2),
      mac: cursor.bytes(cursor.number(2)),
      originalId: cursor.bytes(2),
      error: cursor.number(2),
      other: cursor.bytes(cursor.number(2)),
    };
  } catch {
    return undefined;
  }
}

/** Section 5.4. */
export function verify(reply: Reply, key: TsigKey, requestMac: Buffer, now: number): Verdict {
  const record = reply.additionals.at(-1);
  if (record?.type !== TYPE.TSIG) return { kind: 'unsigned' };
  const signature = readSignature(record.data);
  if (!signature) return { kind: 'forged' };
  const { mac, other } = signature;
  const error = ERRORS.get(signature.error);
  // A server cannot sign these: it has no key in common with us.
  if (error === 'BADKEY' || error === 'BADSIG' || error === 'BADTRUNC') return { kind: error };

  const unsigned = withAdditionals(reply.bytes.subarray(0, record.offset), -1);
  signature.originalId.copy(unsigned);
  const expected = digest(key, [sized(requestMac), unsigned], signature);
  const isGenuine =
    canonical(record.name) === key.name &&
    signature.algorithm === key.algorithm.wireName &&
    mac.length >= key.algorithm.macBytes &&
    mac.length <= expected.length &&
    timingSafeEqual(mac, expected.subarray(0, mac.length));
  if (!isGenuine) return { kind: 'forged' };

  const serverTime = error && other.length === 6 ? other.readUIntBE(0, 6) : signature.time;
  const serverAheadSeconds = serverTime - Math.floor(now / 1000);
  if (error || Math.abs(serverAheadSeconds) > signature.fudge) {
    return { kind: 'BADTIME', serverAheadSeconds };
  }
  return { kind: 'verified' };
}
