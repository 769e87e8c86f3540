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

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const replace = (row[j] ?? 0) + Number(a[i] !== b[j]);
      next.push(Math.min(replace, (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    }
    row = next;
  }
  return row[b.length] ?? 0;
}

/** The candidate that `word` most likely meant. */
export function nearest(word: string, candidates: readonly string[]): string {
  const fold = (text: string): string => text.slice(0, 40).toLowerCase().replace(/[-_ ]/g, '');
  const typed = fold(word);
  const distances = candidates.map(fold).map((known) => {
    const distance = editDistance(typed, known);
    const overlaps = typed.length > 3 && (known.includes(typed) || typed.includes(known));
    return overlaps ? distance / 4 : distance;
  });
  return candidates[distances.indexOf(Math.min(...distances))] ?? '';
}
