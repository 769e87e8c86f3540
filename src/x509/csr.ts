import type { CsrFacts, CsrOptions } from './builder.js';

export async function createCsr(options: CsrOptions): Promise<string> {
  const { buildCsr } = await import('./builder.js');
  return buildCsr(options);
}

/** Checks the CSR's signature. Its common name comes first among the names. */
export async function readCsr(pem: string): Promise<CsrFacts> {
  const { parseCsr } = await import('./builder.js');
  return parseCsr(pem);
}
