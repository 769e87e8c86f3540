// What lets services and hooks go on as they did under another client.
import { statSync } from 'node:fs';
import type { CopySettings } from '../../config/settings.js';

/** A file of the old client's, by its path and what it holds. */
export type OldFile = [path: string, content: CopySettings['content']];

/** An entry of `copies`, with the owner and mode of the file that is there, if one is. */
export function copyAt([path, content]: OldFile): Record<string, unknown> & { path: string } {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats) return { path, content, mode: ['key', 'full'].includes(content) ? '0600' : '0644' };
  return {
    path,
    content,
    mode: `0${(stats.mode & 0o777).toString(8)}`,
    owner: stats.uid === process.geteuid?.() ? undefined : String(stats.uid),
    group: stats.gid === process.getegid?.() ? undefined : String(stats.gid),
  };
}

export const quoted = (text: string): string => `'${text.replaceAll("'", `'\\''`)}'`;

/** Other clients go on after a failed command, and end one hook without ending the next. */
export function alone(script: string): string {
  return /[;\n]|exit|cd /.test(script) ? `(set +e\n${script}\n)` : script;
}
