import { createHmac, timingSafeEqual } from 'node:crypto';
import type { Reply } from './exchange.js';
import { CLASS, TYPE } from './message.js';
import { canonical } from './names.js';
import { Cursor, encodeName, encodeNumber } from './wire.js';

export interface TsigAlgorithm {
  wireName: string;
  hash: string;
  macBytes: number;
}

export interface TsigKey {
  /** Lower case, with no final dot. */
  name: string;
  algorithm: TsigAlgorithm;
  secret: Buffer;
}

const HASH_BITS = new Map([
  ['md5', 128],
  ['sha1', 160],
  ['sha224', 224],
  ['sha256', 256],
  ['sha384', 384],
  ['sha512', 512],
]);

export const TSIG_ALGORITHMS = [...HASH_BITS.keys()].map((hash) => `hmac-${hash}`);

/** Takes any case, a final dot, MD5's long name, and BIND's truncated forms (`hmac-sha256-128`). */
export function parseAlgorithm(text: string): TsigAlgorithm | undefined {
  const [, hash = '', truncation] =
    /^hmac-(md5|sha\d+)(?:-(\d+)|\.sig-alg\.reg\.int)?\.?$/.exec(text.toLowerCase()) ?? [];
  const fullBits = HASH_BITS.get(hash);
  if (fullBits === undefined) return undefined;
  const bits = Number(truncation ?? fullBits);
  // RFC 8945 section 5.2.2.1.
  if (bits % 8 !== 0 || bits > fullBits || bits < Math.max(80, fullBits / 2)) return undefined;
  const wireName = hash === 'md5' ? 'hmac-md5.sig-alg.reg.int' : `hmac-${hash}`;
  return { wireName, hash, macBytes: bits / 8 };
}

/** Node's own decoder skips what is not base64, which would turn a typing slip into BADSIG. */
export function parseSecret(text: string): Buffer | undefined {
  const compact = text.replace(/\s/g, '');
  return /^[A-Za-z0-9+/]{2,}={0,2}$/.test(compact) ? Buffer.from(compact, 'base64') : undefined;
}

export interface KeyStatement {
  name: string;
  algorithm: string;
  secret: string;
}

/** Quoted strings, the three kinds of comment, punctuation, and words. */
const TOKEN = /"[^"]*"?|(?:#|\/\/).*|\/\*[^]*?(?:\*\/|$)|[{};]|[^\s{};"]+/g;

/** The first `key` statement of a file in named.conf's syntax, such as tsig-keygen writes. */
export function parseKeyFile(text: string): KeyStatement | undefined {
  const words = (text.match(TOKEN) ?? [])
    .filter((token) => !/^(?:#|\/\/|\/\*)/.test(token))
    .map((token) => token.replaceAll('"', ''));
  const start = words.findIndex((word, index) => word === 'key' && words[index + 2] === '{');
  const end = words.indexOf('}', start);
  if (start < 0 || end < 0) return undefined;
  const body = words.slice(start + 3, end);
  const clause = (keyword: string): string | undefined =>
    body.find((word, index) => body[index - 1] === keyword && word !== ';');
  const [name, algorithm, secret] = [words[start + 1], clause('algorithm'), clause('secret')];
  return name && algorithm && secret ? { name, algorithm, secret } : undefined;
}

// Transaction signatures, RFC 8945.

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
