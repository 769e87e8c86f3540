export const KEY_TYPES = ['ec256', 'ec384', 'rsa2048', 'rsa3072', 'rsa4096'] as const;
export type KeyType = (typeof KEY_TYPES)[number];

/** A private key and its certificates, leaf first, as PEM. */
export interface Pair {
  keyPem: string;
  fullchainPem: string;
}

/** What a pair's certificates say. Times are milliseconds since the epoch. */
export interface CertFacts {
  /** Normalised like the config's names. */
  domains: string[];
  /** Lower-case hex. */
  serial: string;
  issuer: string;
  notBefore: number;
  notAfter: number;
  /** When its issuer expires, if that is before it does. From then on it is no good. */
  issuerNotAfter: number | null;
  /** The same for whichever certificate of its chain expires first. */
  chainNotAfter: number | null;
  /** Undefined for a key that is none of `KEY_TYPES`. */
  keyType: KeyType | undefined;
  /** SHA-256 of the leaf, lower-case hex. */
  fingerprint: string;
  /** SHA-256 of the public key, lower-case hex. */
  keyId: string;
  /** Signed by its own key, as placeholders are. */
  selfSigned: boolean;
}
