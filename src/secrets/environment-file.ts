import { CertkeepError } from '../system/errors.js';

export interface EnvironmentFile {
  variables: Map<string, string>;
  /** Each names a line by its number alone, since any part of it may be a secret. */
  warnings: string[];
}

interface Value {
  text: string;
  /** Where the value's last line ends. */
  end: number;
  holdsComment: boolean;
}

const isBlank = (char: string): boolean => char !== '\n' && /\s/.test(char);

function endOfLine(text: string, from: number): number {
  const end = text.indexOf('\n', from);
  return end < 0 ? text.length : end;
}

function readQuoted(text: string, start: number): { text: string; end: number } | undefined {
  const quote = text.charAt(start);
  let value = '';
  for (let at = start + 1; at < text.length; at++) {
    const [char, next] = [text.charAt(at), text.charAt(at + 1)];
    if (char === quote) return { text: value, end: at + 1 };
    if (quote === '"' && char === '\\' && /["\\`$\n]/.test(next)) {
      if (next !== '\n') value += next;
      at++;
    } else value += char;
  }
  return undefined;
}

function readBare(text: string, start: number): Value {
  let [value, blanks, holdsComment] = ['', '', false];
  let at = start;
  for (; at < text.length && text.charAt(at) !== '\n'; at++) {
    const char = text.charAt(at);
    if (isBlank(char)) {
      blanks += char;
      continue;
    }
    if (char === '#' && blanks) holdsComment = true;
    const literal = char === '\\' ? text.charAt(++at).replace('\n', '') : char;
    value += blanks + literal;
    blanks = '';
  }
  return { text: value, end: at, holdsComment };
}

/** Undefined if a quote is never closed. As in systemd, a quote inside bare text is literal. */
function readValue(text: string, start: number): Value | undefined {
  let value = '';
  for (let at = start, afterQuote = false; ; afterQuote = true) {
    const before = at;
    while (isBlank(text.charAt(at))) at++;
    const char = text.charAt(at);
    if (char === '#' && afterQuote && at > before) {
      return { text: value, end: endOfLine(text, at), holdsComment: false };
    }
    if (char !== '"' && char !== "'") {
      const bare = readBare(text, at);
      return { ...bare, text: value + bare.text };
    }
    const quoted = readQuoted(text, at);
    if (!quoted) return undefined;
    value += quoted.text;
    at = quoted.end;
  }
}

/** Reads `EnvironmentFile=` syntax from systemd.exec(5), and `export`. Nothing is expanded. */
export function parseEnvironmentFile(text: string, file: string): EnvironmentFile {
  const variables = new Map<string, string>();
  const warnings: string[] = [];
  const assignment = /[^\S\n]*(?:export[^\S\n]+)?([A-Za-z_]\w*)[^\S\n]*=/y;
  for (let at = 0, line = 1; at < text.length;) {
    let end = endOfLine(text, at);
    assignment.lastIndex = at;
    const name = assignment.exec(text)?.[1];
    if (name !== undefined) {
      const value = readValue(text, assignment.lastIndex);
      if (!value) throw malformed(`${file}:${line}: a quote is never closed`, 'Close the quote.');
      if (/^[‘’“”„].*[‘’“”]$/.test(text.slice(assignment.lastIndex, end).trim())) {
        throw malformed(`${file}:${line}: the value is in curly quotes`, 'Use straight quotes.');
      }
      if (value.holdsComment) {
        warnings.push(`${file}:${line}: the "#" and what follows it are part of the value`);
      }
      variables.set(name, value.text);
      end = value.end;
    } else if (!/^([#;]|$)/.test(text.slice(at, end).trim())) {
      warnings.push(`${file}:${line}: this line is not NAME=value, and is ignored`);
    }
    line += text.slice(at, end).split('\n').length;
    at = end + 1;
  }
  return { variables, warnings };
}

function malformed(message: string, hint: string): CertkeepError {
  return new CertkeepError('bad-environment-file', message, { hint });
}
