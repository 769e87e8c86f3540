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
