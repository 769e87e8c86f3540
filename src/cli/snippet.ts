import { snippetFor } from '../setup/snippets/snippets.js';
import { textOf } from './flags.js';
import type { Flags, Session } from './session.js';

export async function run(
  session: Session,
  [kind = '', name = '']: string[],
  flags: Flags,
): Promise<number> {
  const snippet = snippetFor(kind, textOf(flags.part));
  const config = await session.loadConfig();
  for (const cert of session.select(config, [name])) {
    const text = await snippet(cert, config.certs);
    if (session.json) session.printJson({ kind, name: cert.name, text: `${text}\n` });
    else session.print(text);
  }
  return 0;
}
