import { CertkeepError } from '../system/errors.js';

/**
 * A DER reader that copies nothing. It serves what `node:crypto` does not show of a certificate,
 * and CRLs, which are too large to turn into a tree of objects.
 */
export interface Element {
  tag: number;
  /** Tag, length and content. */
  bytes: Buffer;
  content: Buffer;
}

export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  null: 0x05,
  oid: 0x06,
  enumerated: 0x0a,
  utf8String: 0x0c,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  set: 0x31,
  /** `[0]`, constructed. */
  context0: 0xa0,
  context3: 0xa3,
} as const;

export function malformed(): CertkeepError {
  return new CertkeepError('der-malformed', 'the data is not well-formed DER', {
    hint: 'The file or download is damaged; replace it.',
  });
}

export function readElement(data: Buffer, offset = 0): Element {
  const tag = data[offset];
  let length = data[offset + 1];
  if (tag === undefined || length === undefined) throw malformed();
  let start = offset + 2;
  if (length >= 0x80) {
    const size = length - 0x80;
    if (size === 0 || size > 4 || start + size > data.length) throw malformed();
    length = data.readUIntBE(start, size);
    start += size;
  }
  const end = start + length;
  if (end > data.length) throw malformed();
  return { tag, bytes: data.subarray(offset, end), content: data.subarray(start, end) };
}

export function* eachChild({ content }: Element): Generator<Element> {
  for (let offset = 0; offset < content.length;) {
    const child = readElement(content, offset);
    offset += child.bytes.length;
    yield child;
  }
}

const MAX_CHILDREN = 10_000;

/** For short lists. Long ones go through `eachChild`, which holds one at a time. */
export function childrenOf(parent: Element): Element[] {
  const children: Element[] = [];
  for (const child of eachChild(parent)) {
    if (children.push(child) > MAX_CHILDREN) throw malformed();
  }
  return children;
}

export function expectTag(element: Element | undefined, tag: number): Element {
  if (element?.tag !== tag) throw malformed();
  return element;
}

export function isTime(element: Element | undefined): boolean {
  return element?.tag === TAG.utcTime || element?.tag === TAG.generalizedTime;
}

/** RFC 5280 section 4.1.2.5. */
export function readTime(element: Element | undefined): number {
  if (!element || !isTime(element)) throw malformed();
  let text = element.content.toString('latin1', 0, 16);
  if (element.tag === TAG.utcTime) text = (text < '50' ? '20' : '19') + text;
  const form = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)Z$/;
  const time = form.test(text) ? Date.parse(text.replace(form, '$1-$2-$3T$4:$5:$6Z')) : NaN;
  if (Number.isNaN(time)) throw malformed();
  return time;
}

/** An OID as the hex of its content, which is all that a comparison needs. */
export function readOid(element: Element | undefined): string {
  return expectTag(element, TAG.oid).content.toString('hex', 0, 64);
}

export interface Extension {
  critical: boolean;
  value: Buffer;
}

export function readExtensions(list: Element | undefined): Map<string, Extension> {
  const extensions = new Map<string, Extension>();
  for (const entry of list ? childrenOf(list) : []) {
    const fields = childrenOf(entry);
    extensions.set(readOid(fields[0]), {
      critical: fields[1]?.tag === TAG.boolean && fields[1].content[0] !== 0,
      value: expectTag(fields.at(-1), TAG.octetString).content,
    });
  }
  return extensions;
}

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

/** Object identifiers, as the hex of their DER content. */
export const OID = {
  /** 2.5.4.3 */
  commonName: '550403',
  /** 2.5.29.14 */
  subjectKeyId: '551d0e',
  /** 2.5.29.15 */
  keyUsage: '551d0f',
  /** 2.5.29.17 */
  subjectAltName: '551d11',
  /** 2.5.29.19 */
  basicConstraints: '551d13',
  /** 2.5.29.31 */
  crlDistributionPoints: '551d1f',
  /** 2.5.29.35 */
  authorityKeyId: '551d23',
  /** 2.5.29.37 */
  extendedKeyUsage: '551d25',
  /** 1.3.6.1.5.5.7.1.24 */
  tlsFeature: '2b06010505070118',
  /** 1.3.6.1.5.5.7.1.31 */
  acmeIdentifier: '2b0601050507011f',
  /** 1.3.6.1.5.5.7.3.1 */
  serverAuth: '2b06010505070301',
  /** 1.3.6.1.5.5.7.3.2 */
  clientAuth: '2b06010505070302',
  /** 1.2.840.113549.1.9.14 */
  extensionRequest: '2a864886f70d01090e',
  /** 1.2.840.113549.1.1.11 */
  rsaWithSha256: '2a864886f70d01010b',
  /** 1.2.840.10045.4.3.2 */
  ecdsaWithSha256: '2a8648ce3d040302',
  /** 1.2.840.10045.4.3.3 */
  ecdsaWithSha384: '2a8648ce3d040303',
  /** 1.2.840.10045.4.3.4 */
  ecdsaWithSha512: '2a8648ce3d040304',
} as const;

/** The tags of RFC 5280 section 4.2.1.6. */
export const GENERAL_NAME = { dns: 0x82, uri: 0x86, ip: 0x87 } as const;

/** The tag of `keyIdentifier` in RFC 5280 section 4.2.1.1. */
export const KEY_IDENTIFIER = 0x80;
