import { resolve } from 'node:path';
import { CertkeepError } from './errors.js';

function encodingOf(bytes: Buffer): string {
  const [first, second] = bytes;
  if (first === 0xff && second === 0xfe) return 'utf-16le';
  if (first === 0xfe && second === 0xff) return 'utf-16be';
  // Without a mark, UTF-16 shows in the zero byte beside the first ASCII character.
  if (first !== 0 && second === 0) return 'utf-16le';
  if (first === 0 && second !== 0) return 'utf-16be';
  return 'utf-8';
}

/** Decodes a text file as editors save it: the result has no byte-order mark, and LF line ends. */
export function decodeText(bytes: Buffer, file: string): string {
  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding)
    .decode(bytes)
    .replace(/\r\n?/g, '\n')
    // Files joined with `cat` keep their marks, and DOS editors end a file with Ctrl-Z.
    .replace(/^\uFEFF+/gm, '')
    .replace(/\cZ\n?$/, '');
  // A legacy code page cannot be told from another, but does no harm in a comment.
  const lines = text.includes('\uFFFD') || text.includes('\0') ? text.split('\n') : [];
  // A file of one line is a secret, whatever it starts with.
  const hasComments = lines.filter(Boolean).length > 1;
  const isComment = (line: string): boolean => hasComments && line.trimStart().startsWith('#');
  const bad = lines.findIndex(
    (line) => line.includes('\0') || (line.includes('\uFFFD') && !isComment(line)),
  );
  if (bad < 0) return text;
  throw new CertkeepError('bad-encoding', `${file}:${bad + 1}: this is not UTF-8 or UTF-16 text`, {
    hint: 'Save the file as UTF-8.',
  });
}

const CREDENTIALS_DIRECTORY = /^\$(?:CREDENTIALS_DIRECTORY|\{CREDENTIALS_DIRECTORY\})(?=\/)/;

/**
 * Makes a path absolute. Outside its unit, systemd's `$CREDENTIALS_DIRECTORY` is left standing, so
 * that `status` works from a shell and only reading that secret fails.
 */
export function resolvePath(directory: string, path: string): string {
  if (!needsCredentialsDirectory(path)) return resolve(directory, path);
  const credentials = process.env.CREDENTIALS_DIRECTORY;
  return credentials ? resolve(path.replace(CREDENTIALS_DIRECTORY, () => credentials)) : path;
}

export function needsCredentialsDirectory(path: string): boolean {
  return CREDENTIALS_DIRECTORY.test(path);
}
