import { dirname } from 'node:path';
import { printable, UsageError } from '../system/errors.js';

/** The keys and list positions that lead to a value. */
export type Path = readonly (string | number)[];

/** The line of the value at a path, or of the nearest one on the way to it. */
export type LineFinder = (path: Path) => number;

export interface Problem {
  file: string;
  line: number;
  message: string;
}

/** A place in a config file, about which something can be said. */
export interface Place {
  directory: string;
  at(...path: Path): Place;
  /** `file:line` */
  describe(): string;
  error(message: string): void;
  note(message: string): void;
}

export interface Findings {
  errors: Problem[];
  notes: Problem[];
}

/** A file's root. A line is looked up only when something is said about it. */
export function placeIn(file: string, lineOf: LineFinder, findings: Findings): Place {
  const directory = dirname(file);
  const place = (path: Path): Place => ({
    directory,
    at: (...steps) => place([...path, ...steps]),
    describe: () => `${file}:${lineOf(path)}`,
    error: (message) => void findings.errors.push({ file, line: lineOf(path), message }),
    note: (message) => void findings.notes.push({ file, line: lineOf(path), message }),
  });
  return place([]);
}

const MAX_SHOWN = 50;

export const describeProblem = ({ file, line, message }: Problem): string =>
  printable(`${file}:${line}: ${message}`, 1000);

/** Everything that is wrong with a config, one problem to a line of the message. */
export class ConfigError extends UsageError {
  readonly problems: Problem[];

  constructor(found: Problem[]) {
    // A fault in `defaults` is met once for each certificate.
    const unique = new Map(found.map((problem) => [describeProblem(problem), problem]));
    const problems = [...unique.values()].sort(
      (a, b) => Number(a.file > b.file) - Number(a.file < b.file) || a.line - b.line,
    );
    const lines = problems.slice(0, MAX_SHOWN).map(describeProblem);
    if (problems.length > MAX_SHOWN) lines.push(`and ${problems.length - MAX_SHOWN} more`);
    if (problems.length > 1) lines.unshift(`the config has ${problems.length} errors:`);
    super('bad-config', lines.join('\n'), {
      hint: 'Correct the config, then run "certkeep check".',
    });
    this.problems = problems;
  }
}

export const MAX_CERTS = 100_000;

/**
 * Nothing in a config has more entries than `certs` may, so the readers call this as they go,
 * before they know what the entries are for and before they have held them all in memory.
 */
export function checkEntries(count: number, kind: 'mapping' | 'list'): void {
  if (count <= MAX_CERTS) return;
  if (kind === 'list') {
    throw new UsageError('too-large', 'the config has a list of more than 100,000 items', {
      hint: 'No option takes that many. A certificate is limited to 1,000 names.',
    });
  }
  throw new UsageError('too-large', 'the config has more than 100,000 certificates', {
    hint: 'Split it between several configs, each with its own stateDir.',
  });
}
