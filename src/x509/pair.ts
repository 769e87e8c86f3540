import { X509Certificate } from 'node:crypto';
import { CertkeepError, printable } from '../system/errors.js';
import { memoize } from '../system/memo.js';
import { alternativeNames, readFields } from './fields.js';
import { keyTypeOf, readPrivateKey, sha256Hex } from './keys.js';
import { sameNames } from './names.js';
import type { CertFacts, Pair } from './types.js';

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----/g;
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

function factsOf(leaf: X509Certificate): CertFacts {
  const { raw, publicKey } = leaf;
  const fields = readFields(raw);
  return {
    domains: alternativeNames(fields),
    serial: leaf.serialNumber.toLowerCase(),
    issuer: issuerNameOf(leaf),
    notBefore: fields.notBefore,
    notAfter: fields.notAfter,
    keyType: keyTypeOf(publicKey),
    fingerprint: sha256Hex(raw),
    keyId: sha256Hex(fields.publicKeyInfo),
    selfSigned: fields.issuer.equals(fields.subject) && leaf.verify(publicKey),
  };
}

export function readFacts(fullchainPem: string): CertFacts {
  return factsOf(readLeaf(fullchainPem));
}

function checkLinks(leaf: X509Certificate, issuerPems: string[]): void {
  let child = leaf;
  for (const [index, pem] of issuerPems.entries()) {
    const parent = readCertificate(pem);
    if (child.issuer !== parent.subject || !child.verify(parent.publicKey)) {
      const message = `certificate ${String(index + 1)} of the chain is not signed by the next`;
      throw new CertkeepError('chain-broken', message, { hint: REPLACE_HINT });
    }
    child = parent;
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
  const facts = factsOf(leaf);
  if (domains && !sameNames(facts.domains, domains)) {
    const list = (names: string[]): string => printable(names.join(', '), 200) || 'no name';
    const message = `the certificate is for ${list(facts.domains)}, not for ${list(domains)}`;
    throw new CertkeepError('names-mismatch', message, { hint: REPLACE_HINT });
  }
  checkLinks(leaf, issuerPems);
  return facts;
}
