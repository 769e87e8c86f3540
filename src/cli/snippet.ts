import { apache } from '../setup/snippets/apache.js';
import { nginx } from '../setup/snippets/nginx.js';
import { opensmtpd, postgresql, systemd } from '../setup/snippets/services.js';
import { printable, UsageError } from '../system/errors.js';
import { readCsrFile } from '../x509/files.js';
import type { Session } from './session.js';

const SNIPPETS = new Map(Object.entries({ nginx, apache, postgresql, opensmtpd, systemd }));

export async function run(session: Session, [kind = '', name = '']: string[]): Promise<number> {
  const snippet = SNIPPETS.get(kind);
  if (!snippet) {
    throw new UsageError('bad-usage', `there is no snippet for "${printable(kind, 50)}"`, {
      hint: `Choose one of ${[...SNIPPETS.keys()].join(', ')}.`,
    });
  }
  const config = await session.loadConfig();
  for (const cert of session.select(config, [name])) {
    const { domains } = cert.csr ? await readCsrFile(cert.csr.file) : cert;
    const text = snippet({ ...cert, domains }, config.certs).join('\n');
    if (session.json) session.printJson({ kind, name: cert.name, text: `${text}\n` });
    else session.print(text);
  }
  return 0;
}
