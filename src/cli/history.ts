import { checkRecordsReadable, openFileStore } from '../state/files.js';
import { readHistory } from '../state/history.js';
import { printable } from '../system/errors.js';
import { formatTime } from '../system/time.js';
import type { Session } from './session.js';

export async function run(session: Session, [name]: string[]): Promise<number> {
  const config = await session.loadConfig();
  checkRecordsReadable(config.stateDir);
  const entries = await readHistory(openFileStore(config.stateDir), name);
  // One that has left the config keeps its history; a name with neither is a mistake.
  if (name !== undefined && entries.length === 0) session.select(config, [name]);
  if (session.json) {
    const history = entries.map((entry) => {
      return { ...entry, at: new Date(entry.at).toISOString(), code: entry.code ?? null };
    });
    session.printJson({ history });
    return 0;
  }
  const width = entries.reduce((most, { cert }) => Math.max(most, cert.length), 0);
  const lines = entries.map(({ at, cert, event, message, code }) => {
    const cells = [formatTime(at), cert.padEnd(width), event.padEnd(10), message];
    return printable(cells.join('  ') + (code ? ` (${code})` : ''), 1000);
  });
  session.print(lines.join('\n') || 'Nothing has happened yet.');
  return 0;
}
