import { readdir, stat } from 'node:fs/promises';
import { isAbsolute, join } from 'node:path';
import { errnoOf } from '../system/errors.js';

export const isGlob = (pattern: string): boolean => /[*?]|\[.+\]/.test(pattern);

function toRegExp(segment: string): RegExp {
  const source = segment.replace(/\*+|\?|\[!?[\w.-]+\]|[^\w-]/g, (token) => {
    if (token.startsWith('*')) return '.*';
    if (token === '?') return '.';
    return token.length > 1 ? token.replace('!', '^') : `\\${token}`;
  });
  // As in a shell, so that editors' hidden lock and swap files are left out.
  return new RegExp(`^${segment.startsWith('.') ? '' : '(?!\\.)'}${source}$`, 's');
}

function orNothing(error: unknown): undefined {
  if (errnoOf(error) === 'ENOENT' || errnoOf(error) === 'ENOTDIR') return undefined;
  throw error;
}

async function walk(path: string, [segment, ...rest]: string[]): Promise<string[]> {
  if (segment === undefined) return (await stat(path).catch(orNothing))?.isFile() ? [path] : [];
  if (!isGlob(segment)) return walk(join(path, segment), rest);
  const isDeep = segment === '**' && rest.length > 0;
  const pattern = toRegExp(segment);
  const found = isDeep ? await walk(path, rest) : [];
  for (const entry of (await readdir(path, { withFileTypes: true }).catch(orNothing)) ?? []) {
    // `**` follows no links, which could lead in a circle.
    if (!pattern.test(entry.name) || (isDeep && !entry.isDirectory())) continue;
    found.push(...(await walk(join(path, entry.name), isDeep ? [segment, ...rest] : rest)));
  }
  return found;
}

/** The files that match `*`, `?`, `[a-z]` and `**`, sorted. */
export async function expandGlob(directory: string, pattern: string): Promise<string[]> {
  const segments = pattern.split('/').filter(Boolean);
  return (await walk(isAbsolute(pattern) ? '/' : directory, segments)).sort();
}
