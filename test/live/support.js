import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { silentLogger, systemClock } from '../../src/system/context.js';
import { buildCertificate } from '../../src/x509/builder.js';
import { generateKey, publicKeyInfoOf, readPrivateKey } from '../../src/x509/keys.js';
import { tempDir } from '../support/cli.js';

export const NOBODY = 65534;
export const isRoot = process.getuid() === 0;
export const me = { uid: process.getuid(), gid: process.getgid() };
export const context = {
  clock: systemClock,
  log: silentLogger,
  signal: new AbortController().signal,
};
export const FILES = ['key.pem', 'fullchain.pem', 'chain.pem', 'cert.pem', 'full.pem'];

export const modeOf = (path) => statSync(path).mode & 0o777;
export const read = (...parts) => readFileSync(join(...parts), 'utf8');

export function settings(overrides = {}) {
  return {
    name: 'example.test',
    directory: join(tempDir(), 'state', 'example.test'),
    domains: ['example.test'],
    perDomain: {},
    readers: [],
    copies: [],
    verify: [],
    hookTimeoutSeconds: 60,
    ...overrides,
  };
}

async function certify(commonName, use, keyType, signer) {
  const keyPem = await generateKey(keyType);
  const certificatePem = buildCertificate({
    commonName,
    use,
    publicKeyInfo: publicKeyInfoOf(readPrivateKey(keyPem)),
    notBefore: Date.now() - 60_000,
    notAfter: Date.now() + 86_400_000,
    signer: signer ?? { keyPem },
  });
  return { keyPem, certificatePem };
}

/** A pair from a CA of its own, with the certificates of the chain beside it. */
export async function newPair({ keyType = 'ec256', domains = ['example.test'] } = {}) {
  const root = await certify('root', { pathLength: 1 }, 'ec256');
  const issuer = await certify('issuer', { pathLength: 0 }, 'ec256', root);
  const leaf = await certify('leaf', { domains }, keyType, issuer);
  return {
    keyPem: leaf.keyPem,
    fullchainPem: leaf.certificatePem + issuer.certificatePem,
    leaf: leaf.certificatePem,
    chain: issuer.certificatePem,
    root: root.certificatePem,
  };
}
