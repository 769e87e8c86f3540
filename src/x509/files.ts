import { CertkeepError, messageOf, printable } from '../system/errors.js';
import { ifExists, readFileLimited } from '../system/files.js';
import type { CsrFacts } from './csr.js';
import { readCertificate, splitChain } from './pair.js';

const MAX_PEM_BYTES = 2 ** 20;

/** The file that `csr` names. */
export async function readCsrFile(path: string): Promise<CsrFacts> {
  const pem = await ifExists(readFileLimited(path, MAX_PEM_BYTES, 'the CSR'));
  if (pem) return (await import('./csr.js')).readCsr(pem.toString());
  throw new CertkeepError('csr-missing', `there is no CSR at ${printable(path)}`, {
    hint: 'Put it there, or correct `csr`.',
  });
}

/** The file that `serverCaFile` names, as PEM with nothing but its certificates. */
export async function readRootsFile(path: string): Promise<string> {
  try {
    const roots = splitChain((await readFileLimited(path, MAX_PEM_BYTES, 'the file')).toString());
    if (roots.length === 0) throw new Error(`${path} holds no PEM certificate`);
    readCertificate(roots[0]);
    return roots.join('');
  } catch (cause) {
    const message = `cannot use serverCaFile: ${printable(messageOf(cause))}`;
    const hint = "Point it at the root that signed the CA's HTTPS certificate.";
    throw new CertkeepError('ca-file-unusable', message, { hint, cause });
  }
}
