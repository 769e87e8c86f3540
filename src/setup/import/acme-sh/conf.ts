import { parseEnvironmentFile } from '../../../secrets/environment-file.js';
import { ifExists } from '../../../system/files.js';
import { readText } from '../found.js';

const ENCODED = /^__ACME_BASE64__START_(.*)__ACME_BASE64__END_$/;

/** One of acme.sh's files of settings. It remembers what was taken, so the rest can be listed. */
export class Conf {
  readonly #taken = new Set<string>();

  constructor(readonly values: Map<string, string>) {}

  take(name: string): string | undefined {
    this.#taken.add(name);
    return this.values.get(name);
  }

  untaken(): string[] {
    return [...this.values.keys()].filter((name) => !this.#taken.has(name));
  }
}

/** Undefined if only a shell could tell what the line means. */
function parseLine(line: string): [string, string] | undefined {
  // acme.sh puts quotes around a value and escapes nothing, not even a quote.
  const [, name, value] =
    /^(?:export\s+)?([A-Za-z_]\w*)='((?:[^']|'(?![\s;&|]))*)'$/.exec(line) ?? [];
  if (name !== undefined && value !== undefined) return [name, value.replace(/'\\''/g, "'")];
  const simple = /^((?:export\s+)?\w+=(?:'[^']*'|"[^"$`\\]*"|[\w@%+=:,./-]*))(?:\s+#.*)?$/.exec(
    line,
  );
  return [...parseEnvironmentFile(simple?.[1] ?? '', '').variables][0];
}

/** acme.sh sources these files. Here they are only parsed, and a line that needs a shell is listed. */
export function parseConf(text: string, file: string, left: string[]): Conf {
  const values = new Map<string, string>();
  for (const [index, line] of text
    .split('\n')
    .map((each) => each.trim())
    .entries()) {
    if (line === '' || line.startsWith('#')) continue;
    const [name, value] = parseLine(line) ?? [];
    if (name === undefined || value === undefined) {
      left.push(`line ${String(index + 1)} of ${file}: only a shell can tell what it means`);
      continue;
    }
    const encoded = ENCODED.exec(value)?.[1];
    if (value === '') values.delete(name);
    else
      values.set(name, encoded === undefined ? value : Buffer.from(encoded, 'base64').toString());
  }
  return new Conf(values);
}

/** A file that is not there sets nothing. */
export async function readConf(file: string, left: string[]): Promise<Conf> {
  return parseConf((await ifExists(readText(file))) ?? '', file, left);
}
