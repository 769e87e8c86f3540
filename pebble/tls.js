import { KeyObject, webcrypto } from 'node:crypto';
import http from 'node:http';
import https from 'node:https';
import { isIP } from 'node:net';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const YEAR_MS = 365 * 86_400_000;

/** A new root, and a server certificate under it: `{ca, cert, key}` in PEM. */
export async function createTlsIdentity(names = ['localhost', '127.0.0.1']) {
  const x509 = await import('@peculiar/x509');
  const newKeys = () => webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const [rootKeys, keys] = await Promise.all([newKeys(), newKeys()]);
  const issuer = `CN=certkeep test root ${webcrypto.randomUUID()}`;
  const sign = async (subject, publicKey, extensions) => {
    const fields = {
      subject,
      issuer,
      publicKey,
      extensions,
      signingKey: rootKeys.privateKey,
      signingAlgorithm: ALGORITHM,
      notBefore: new Date(Date.now() - YEAR_MS),
      notAfter: new Date(Date.now() + YEAR_MS),
    };
    return `${(await x509.X509CertificateGenerator.create(fields, webcrypto)).toString('pem')}\n`;
  };
  const altNames = names.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value }));
  return {
    ca: await sign(issuer, rootKeys.publicKey, [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ]),
    cert: await sign(`CN=${names[0]}`, keys.publicKey, [
      new x509.SubjectAlternativeNameExtension(altNames),
    ]),
    key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }),
  };
}

/** One HTTP exchange: `{status, headers, body}`, the body as text. Options go to Node. */
export function request(url, { body, ...options } = {}) {
  const transport = url.startsWith('https:') ? https : http;
  return new Promise((resolve, reject) => {
    const settings = { agent: false, signal: AbortSignal.timeout(60_000), ...options };
    // Pebble 2.10 refuses a request without a User-Agent (RFC 8555 section 6.1).
    const headers = { 'user-agent': 'certkeep-tests', ...options.headers };
    const outgoing = transport.request(url, { ...settings, headers }, (response) => {
      response.toArray().then((chunks) => {
        const text = Buffer.concat(chunks).toString();
        resolve({ status: response.statusCode, headers: response.headers, body: text });
      }, reject);
    });
    outgoing.on('error', reject).end(body);
  });
}
