import {
  childrenOf,
  expectTag,
  readElement,
  readExtensions,
  readTime,
  TAG,
  type Element,
  type Extension,
  GENERAL_NAME,
  KEY_IDENTIFIER,
  OID,
} from './der.js';
import { normalizeForeignName } from './names.js';

/** The raw parts of a certificate (RFC 5280 section 4.1). */
export interface Fields {
  /** With the leading zero byte, if it has one. */
  serial: Buffer;
  issuer: Buffer;
  subject: Buffer;
  notBefore: number;
  notAfter: number;
  publicKeyInfo: Buffer;
  extensions: Map<string, Extension>;
}

export function readFields(der: Buffer): Fields {
  const parts = childrenOf(expectTag(childrenOf(readElement(der))[0], TAG.sequence));
  if (parts[0]?.tag === TAG.context0) parts.shift();
  const [serial, , issuer, validity, subject, publicKeyInfo] = parts;
  const [notBefore, notAfter] = childrenOf(expectTag(validity, TAG.sequence));
  const extensions = parts.find((part) => part.tag === TAG.context3);
  return {
    serial: expectTag(serial, TAG.integer).content,
    issuer: expectTag(issuer, TAG.sequence).bytes,
    subject: expectTag(subject, TAG.sequence).bytes,
    notBefore: readTime(notBefore),
    notAfter: readTime(notAfter),
    publicKeyInfo: expectTag(publicKeyInfo, TAG.sequence).bytes,
    extensions: readExtensions(extensions && readElement(extensions.content)),
  };
}

function itemsOf(fields: Fields, oid: string): Element[] {
  const extension = fields.extensions.get(oid);
  return extension ? childrenOf(readElement(extension.value)) : [];
}

function addressOf(bytes: Buffer): string {
  return bytes.length === 4 ? bytes.join('.') : bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:');
}

export function alternativeNames(fields: Fields): string[] {
  const names = itemsOf(fields, OID.subjectAltName).flatMap(({ tag, content }) => {
    if (tag === GENERAL_NAME.dns) return content.toString('latin1');
    return tag === GENERAL_NAME.ip ? addressOf(content) : [];
  });
  return [...new Set(names.map(normalizeForeignName))];
}

export function authorityKeyId(fields: Fields): Buffer | undefined {
  return itemsOf(fields, OID.authorityKeyId).find(({ tag }) => tag === KEY_IDENTIFIER)?.content;
}

/** RFC 5280 section 4.2.1.13: each point's `distributionPoint [0]`, then its `fullName [0]`. */
export function crlUrls(fields: Fields): string[] {
  const inFirstField = (element: Element): Element[] =>
    element.tag === TAG.context0 ? childrenOf(element) : [];
  return itemsOf(fields, OID.crlDistributionPoints)
    .flatMap(childrenOf)
    .flatMap(inFirstField)
    .flatMap(inFirstField)
    .filter(({ tag }) => tag === GENERAL_NAME.uri)
    .map(({ content }) => content.toString('latin1'))
    .filter((url) => /^https?:\/\//i.test(url));
}
