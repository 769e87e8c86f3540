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
