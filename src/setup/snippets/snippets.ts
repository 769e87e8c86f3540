import type { CertSettings } from '../../config/settings.js';
import { printable, UsageError } from '../../system/errors.js';
import { readCsrFile } from '../../x509/files.js';
import { apache, apacheParts } from './apache.js';
import { nginx, nginxParts } from './nginx.js';
import type { Snippet } from './parts.js';
import { dovecot, haproxy, opensmtpd, postfix, postgresql, systemd } from './services.js';

const SNIPPETS = new Map(
  Object.entries({ nginx, apache, haproxy, postfix, dovecot, postgresql, opensmtpd, systemd }),
);

/** Gives the lines that have a service use `cert`, one of `all`. */
type WriteSnippet = (cert: CertSettings, all: CertSettings[]) => Promise<string>;

const PARTS = new Map(Object.entries({ nginx: nginxParts, apache: apacheParts }));

function partOf(kind: string, part: string): Snippet {
  const parts = PARTS.get(kind);
  if (parts && (part === 'tls' || part === 'challenge')) return parts[part];
  throw new UsageError('bad-usage', '--part takes tls or challenge, for nginx or apache');
}

export function snippetFor(kind: string, part?: string): WriteSnippet {
  const snippet = part === undefined ? SNIPPETS.get(kind) : partOf(kind, part);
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
