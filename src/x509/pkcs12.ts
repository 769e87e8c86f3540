import { createHash, createHmac, createPrivateKey, X509Certificate } from 'node:crypto';
import type * as Pkijs from 'pkijs';
import { childrenOf, type Element, expectTag, readElement, TAG } from './der.js';
import { splitChain } from './pair.js';
import type { Pair } from './types.js';

export interface Pkcs12Contents {
  pair: Pair;
  password: string;
  /** The entry's name in a Java key store. */
  alias: string;
}

/** OpenSSL's own default. */
const ITERATIONS = 2048;
const OID = {
  sha256: '2.16.840.1.101.3.4.2.1',
  friendlyName: '1.2.840.113549.1.9.20',
  localKeyId: '1.2.840.113549.1.9.21',
  shroudedKeyBag: '1.2.840.113549.1.12.10.1.2',
  certBag: '1.2.840.113549.1.12.10.1.3',
};

/** The DER around what the MAC covers: version 3 and id-data; SHA-256, the salt and ITERATIONS. */
const VERSION_AND_TYPE = '02010306092a864886f70d010701';
const macDataHex = (digest: string, salt: string): string =>
  `30593031300d060960864801650304020105000420${digest}0420${salt}02020800`;

const toArrayBuffer = (bytes: Uint8Array): ArrayBuffer => new Uint8Array(bytes).buffer;

/** RFC 7292: the key under AES-256 and PBKDF2, and a SHA-256 MAC over everything. */
export async function createPkcs12(contents: Pkcs12Contents): Promise<Buffer> {
  const [pkijs, asn1] = await Promise.all([import('pkijs'), import('asn1js')]);
  const safe = await createSafe(contents);
  const { salt, digest } = macOf(safe, contents);
  const octets = (valueHex: Buffer) => new asn1.OctetString({ valueHex });
  const digestAlgorithm = new pkijs.AlgorithmIdentifier({
    algorithmId: OID.sha256,
    algorithmParams: new asn1.Null(),
  });
  const pfx = new pkijs.PFX({
    version: 3,
    authSafe: new pkijs.ContentInfo({ contentType: pkijs.ContentInfo.DATA, content: octets(safe) }),
    macData: new pkijs.MacData({
      mac: new pkijs.DigestInfo({ digestAlgorithm, digest: octets(digest) }),
      macSalt: octets(salt),
      iterations: ITERATIONS,
    }),
  });
  return Buffer.from(pfx.toSchema().toBER());
}

async function createSafe({ pair, password, alias }: Pkcs12Contents): Promise<Buffer> {
  const [pkijs, asn1] = await Promise.all([import('pkijs'), import('asn1js')]);
  const chain = splitChain(pair.fullchainPem).map((pem) => new X509Certificate(pem).raw);
  const valueHex = createHash('sha256').update(pair.fullchainPem).digest();
  const leafAttributes = [
    new pkijs.Attribute({ type: OID.friendlyName, values: [new asn1.BmpString({ value: alias })] }),
    new pkijs.Attribute({ type: OID.localKeyId, values: [new asn1.OctetString({ valueHex })] }),
  ];
  const certBags = chain.map((der, index) => {
    const certValue = new asn1.OctetString({ valueHex: der });
    return new pkijs.SafeBag({
      bagId: OID.certBag,
      bagValue: new pkijs.CertBag({ certId: pkijs.id_CertBag_X509Certificate, certValue }),
      ...(index === 0 && { bagAttributes: leafAttributes }),
    });
  });
  const keyBag = new pkijs.SafeBag({
    bagId: OID.shroudedKeyBag,
    bagValue: await shroudKey(pair.keyPem, password),
    bagAttributes: leafAttributes,
  });
  const safeContents = [certBags, [keyBag]].map((safeBags) => {
    const bags = new pkijs.SafeContents({ safeBags }).toSchema().toBER();
    const content = new asn1.OctetString({ valueHex: bags });
    return new pkijs.ContentInfo({ contentType: pkijs.ContentInfo.DATA, content });
  });
  return Buffer.from(new pkijs.AuthenticatedSafe({ safeContents }).toSchema().toBER());
}

async function shroudKey(keyPem: string, password: string): Promise<Pkijs.PKCS8ShroudedKeyBag> {
  const { PKCS8ShroudedKeyBag } = await import('pkijs');
  const encryption = { cipher: 'aes-256-cbc', passphrase: Buffer.from(password) };
  const der = createPrivateKey(keyPem).export({ type: 'pkcs8', format: 'der', ...encryption });
  return PKCS8ShroudedKeyBag.fromBER(toArrayBuffer(der));
}

/**
 * Whether `file` is what `createPkcs12` made of these contents, undamaged. Two such files never have
 * the same bytes, and a run with nothing due must not load pkijs, so this goes by the MAC.
 */
export function pkcs12Holds(file: Buffer, contents: Pkcs12Contents): boolean {
  try {
    const pfx = readElement(file);
    const [version, authSafe, macData] = fieldsOf(pfx);
    const [type, wrapped] = fieldsOf(authSafe);
    const safe = readElement(expectTag(wrapped, TAG.context0).content);
    const { salt, digest } = macOf(expectTag(safe, TAG.octetString).content, contents);
    const hex = (bytes?: Buffer): string => bytes?.toString('hex') ?? '';
    return (
      pfx.bytes.length === file.length &&
      hex(version?.bytes) + hex(type?.bytes) === VERSION_AND_TYPE &&
      hex(macData?.bytes) === macDataHex(hex(digest), hex(salt))
    );
  } catch {
    return false;
  }
}

function fieldsOf(sequence: Element | undefined): Element[] {
  return childrenOf(expectTag(sequence, TAG.sequence));
}

/**
 * The salt is keyed by the private key, so it is as good as random to others, and to us it tells
 * which key, chain and alias the file was made from.
 */
function macOf(safe: Buffer, contents: Pkcs12Contents): { salt: Buffer; digest: Buffer } {
  const { pair, password, alias } = contents;
  const source = JSON.stringify([alias, splitChain(pair.fullchainPem)]);
  const salt = createHmac('sha256', pair.keyPem.trim()).update(source).update(safe).digest();
  return { salt, digest: createHmac('sha256', macKey(password, salt)).update(safe).digest() };
}

/** RFC 7292, B.2, with purpose 3. One round gives the 32 bytes that are needed. */
function macKey(password: string, salt: Buffer): Buffer {
  const toBlocks = (bytes: Buffer): Buffer =>
    Buffer.alloc(Math.ceil(bytes.length / 64) * 64, bytes);
  const bmp = Buffer.from(`${password}\0`, 'utf16le').swap16();
  let key: Buffer = Buffer.concat([Buffer.alloc(64, 3), toBlocks(salt), toBlocks(bmp)]);
  for (let round = 0; round < ITERATIONS; round++) key = createHash('sha256').update(key).digest();
  return key;
}
