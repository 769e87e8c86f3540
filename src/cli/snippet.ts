import { printable, UsageError } from '../system/errors.js';
import type { Session } from './session.js';
import { apache } from './snippets/apache.js';
import { nginx } from './snippets/nginx.js';
import { opensmtpd, postgresql, systemd } from './snippets/services.js';

const SNIPPETS = new Map(Object.entries({ nginx, apache, postgresql, opensmtpd, systemd }));

export async function run(session: Session, [kind = '', name = '']: string[]): Promise<number> {
  const snippet = SNIPPETS.get(kind);
  if (!snippet) {
    throw new UsageError('bad-usage', `there is no snippet for "${printable(kind, 50)}"`, {
      hint: `Choose one of ${[...SNIPPETS.keys()].join(', ')}.`,
    });
  }
  for (const cert of session.select(await session.loadConfig(), [name])) {
    const text = snippet(cert).join('\n');
    if (session.json) session.printJson({ kind, name: cert.name, text: `${text}\n` });
    else session.print(text);
  }
  return 0;
}
