import { X509Certificate } from 'node:crypto';
import { CertkeepError, printable } from '../system/errors.js';
import { memoize } from '../system/memo.js';
import { alternativeNames, readFields } from './fields.js';
import { keyTypeOf, readPrivateKey, sha256Hex } from './keys.js';
import { sameNames } from './names.js';
import type { CertFacts, Pair } from './types.js';

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----/g;
const MAX_CHAIN = 16;
const REPLACE_HINT = 'Run `certkeep regenerate`; if it happens again, tell the CA.';

/** Each certificate as PEM with a final newline. Whatever else the text holds is left out. */
export function splitChain(pem: string): string[] {
  return (pem.match(CERTIFICATE) ?? []).map((block) => `${block.replaceAll('\r', '')}\n`);
}

/** Most chains share their intermediates, and a job reads its leaf many times. */
const decodeCertificate = memoize(64, (pem) => new X509Certificate(pem));

export function readCertificate(pem: string | undefined): X509Certificate {
  try {
    return decodeCertificate(pem ?? '');
  } catch (cause) {
    throw new CertkeepError('certificate-invalid', 'the certificate is not readable PEM', {
      hint: REPLACE_HINT,
      cause,
    });
  }
}

export function readLeaf(fullchainPem: string): X509Certificate {
  return readCertificate(splitChain(fullchainPem)[0]);
}

/** The issuer's common name, or its whole name if it has none. */
export function issuerNameOf(certificate: X509Certificate): string {
  // Node gives undefined for an empty name, whatever its types say.
  const name = (certificate.issuer as string | undefined) ?? '';
  const commonName = /^CN=(.*)$/m.exec(name)?.[1]?.replace(/\\(.)/g, '$1');
  return printable(commonName ?? name.replaceAll('\n', ', '), 200);
}

function signs(parent: X509Certificate, child: X509Certificate): boolean {
  return child.issuer === parent.subject && child.verify(parent.publicKey);
}

/** An issuer may be in the chain twice, under two roots. It lasts as long as the later one. */
function endsOf(leaf: X509Certificate, notAfter: number, chain: X509Certificate[]) {
  const endOf = ({ validTo }: X509Certificate): number => Date.parse(validTo);
  const early = chain.map(endOf).filter((end) => end < notAfter);
  if (early.length === 0) return { issuerNotAfter: null, chainNotAfter: null };
  const ends = chain.filter((one) => signs(one, leaf)).map(endOf);
  const issuerEnd = ends.length > 0 ? Math.max(...ends) : Infinity;
  return {
    issuerNotAfter: issuerEnd < notAfter ? issuerEnd : null,
    chainNotAfter: Math.min(...early),
  };
}

function factsOf(leaf: X509Certificate, chain: X509Certificate[]): CertFacts {
  const { raw, publicKey } = leaf;
  const fields = readFields(raw);
  return {
    domains: alternativeNames(fields),
    serial: leaf.serialNumber.toLowerCase(),
    issuer: issuerNameOf(leaf),
    notBefore: fields.notBefore,
    notAfter: fields.notAfter,
    ...endsOf(leaf, fields.notAfter, chain),
    keyType: keyTypeOf(publicKey),
    fingerprint: sha256Hex(raw),
    keyId: sha256Hex(fields.publicKeyInfo),
    selfSigned: fields.issuer.equals(fields.subject) && leaf.verify(publicKey),
  };
}

function readable(pems: string[]): X509Certificate[] {
  return pems.flatMap((pem) => {
    try {
      return decodeCertificate(pem);
    } catch {
      return [];
    }
  });
}

export function readFacts(fullchainPem: string): CertFacts {
  const [leafPem, ...issuerPems] = splitChain(fullchainPem);
  return factsOf(readCertificate(leafPem), readable(issuerPems));
}

/**
 * The leaf, and then whatever leads on from it, in the order given as far as that can be kept.
 * The leaf is the certificate for `keyId`, or else the first. Text with no such path stays as it is.
 */
export function arrangeChain(fullchainPem: string, keyId?: string): string {
  const rest = readable([...new Set(splitChain(fullchainPem))].slice(0, MAX_CHAIN));
  const isLeaf = ({ raw }: X509Certificate) => sha256Hex(readFields(raw).publicKeyInfo) === keyId;
  const path = rest.splice(Math.max(rest.findIndex(isLeaf), 0), 1);
  for (;;) {
    const next = rest.findIndex((parent) => path.some((child) => signs(parent, child)));
    if (next < 0) return path.length > 1 ? path.join('') : fullchainPem;
    path.push(...rest.splice(next, 1));
  }
}

/** A chain may branch, where an issuer is cross-signed (RFC 8446 section 4.4.2). */
function checkLinks(leaf: X509Certificate, chain: X509Certificate[]): void {
  const earlier = [leaf];
  for (const parent of chain) {
    const isRepeated = earlier.some(({ raw }) => raw.equals(parent.raw));
    const children = isRepeated ? earlier.slice(-1) : earlier.slice(-MAX_CHAIN);
    if (!children.some((child) => signs(parent, child))) {
      const message = `certificate ${String(earlier.length + 1)} of the chain signs none before it`;
      throw new CertkeepError('chain-broken', message, { hint: REPLACE_HINT });
    }
    earlier.push(parent);
  }
}

/** Throws unless the key matches, the names match if given, and the chain links up. */
export function checkPair(pair: Pair, domains?: string[]): CertFacts {
  const [leafPem, ...issuerPems] = splitChain(pair.fullchainPem);
  const leaf = readCertificate(leafPem);
  if (!leaf.checkPrivateKey(readPrivateKey(pair.keyPem))) {
    throw new CertkeepError('key-mismatch', 'the certificate is for another key', {
      hint: REPLACE_HINT,
    });
  }
  const chain = issuerPems.map(readCertificate);
  const facts = factsOf(leaf, chain);
  if (domains && !sameNames(facts.domains, domains)) {
    const list = (names: string[]): string => printable(names.join(', '), 200) || 'no name';
    const message = `the certificate is for ${list(facts.domains)}, not for ${list(domains)}`;
    throw new CertkeepError('names-mismatch', message, { hint: REPLACE_HINT });
  }
  checkLinks(leaf, chain);
  return facts;
}
