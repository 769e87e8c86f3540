import type { CertSettings } from '../../config/settings.js';
import { printable, UsageError } from '../../system/errors.js';
import { readCsrFile } from '../../x509/files.js';
import { apache } from './apache.js';
import { nginx } from './nginx.js';
import { opensmtpd, postgresql, systemd } from './services.js';

const SNIPPETS = new Map(Object.entries({ nginx, apache, postgresql, opensmtpd, systemd }));

/** Gives the lines that have a service use `cert`, one of `all`. */
type WriteSnippet = (cert: CertSettings, all: CertSettings[]) => Promise<string>;

export function snippetFor(kind: string): WriteSnippet {
  const snippet = SNIPPETS.get(kind);
  if (!snippet) {
    throw new UsageError('bad-usage', `there is no snippet for "${printable(kind, 50)}"`, {
      hint: `Choose one of ${[...SNIPPETS.keys()].join(', ')}.`,
    });
  }
  return async (cert, all) => {
    const { domains } = cert.csr ? await readCsrFile(cert.csr.file) : cert;
    return snippet({ ...cert, domains }, all).join('\n');
  };
}
