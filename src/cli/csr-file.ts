import { CertkeepError, printable } from '../system/errors.js';
import { ifExists, readFileLimited } from '../system/files.js';

export async function readCsrFile(file: string): Promise<{ domains: string[]; keyId: string }> {
  const pem = await ifExists(readFileLimited(file, 2 ** 20, 'the CSR'));
  if (pem) return (await import('../x509/csr.js')).readCsr(pem.toString());
  throw new CertkeepError('csr-missing', `there is no CSR at ${printable(file)}`, {
    hint: 'Put it there, or correct `csr`.',
  });
}
