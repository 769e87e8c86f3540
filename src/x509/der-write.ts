import { TAG } from './der.js';

/** One DER element (X.690 section 10), around content that is already encoded. */
export function element(tag: number, ...content: Uint8Array[]): Buffer {
  const body = Buffer.concat(content);
  const digits: number[] = [];
  for (let rest = body.length; rest > 0; rest >>>= 8) digits.unshift(rest & 0xff);
  const length = body.length < 0x80 ? [body.length] : [0x80 | digits.length, ...digits];
  return Buffer.concat([Uint8Array.of(tag, ...length), body]);
}

export const sequence = (...items: Uint8Array[]): Buffer => element(TAG.sequence, ...items);

export const set = (item: Uint8Array): Buffer => element(TAG.set, item);

export const octetString = (bytes: Uint8Array): Buffer => element(TAG.octetString, bytes);

export const bitString = (bytes: Uint8Array, unusedBits = 0): Buffer =>
  element(TAG.bitString, Uint8Array.of(unusedBits), bytes);

/** From 0 to 127. */
export const smallInteger = (value: number): Buffer => element(TAG.integer, Uint8Array.of(value));

/** From the hex of its content, as `readOid` gives it. */
export const oid = (hex: string): Buffer => element(TAG.oid, Buffer.from(hex, 'hex'));

export const TRUE = element(TAG.boolean, Uint8Array.of(0xff));

/** RFC 5280 section 4.1.2.5: two digits for the year until 2050, and four from then on. */
export function time(moment: number): Buffer {
  const text = new Date(moment).toISOString().replace(/[-:T]|\.\d+/g, '');
  return text < '2050'
    ? element(TAG.utcTime, Buffer.from(text.slice(2)))
    : element(TAG.generalizedTime, Buffer.from(text));
}

/** RFC 7468. */
export function toPem(label: string, der: Buffer): string {
  const lines = der.toString('base64').replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
}
