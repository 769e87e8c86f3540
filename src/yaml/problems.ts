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
  /** For a caller that words this problem in its own way. */
  code?: 'no-challenge';
}

export interface Findings {
  errors: Problem[];
  notes: Problem[];
}

interface Origin {
  file: string;
  directory: string;
  lineOf: LineFinder;
  findings: Findings;
}

/**
 * A place in a config file, about which something can be said. Each value gets one, so it is only a
 * link to its parent, and its line is looked up when something is said.
 */
export class Place {
  private constructor(
    private readonly origin: Origin,
    private readonly parent?: Place,
    private readonly step: string | number = '',
  ) {}

  static rootOf(file: string, lineOf: LineFinder, findings: Findings): Place {
    return new Place({ file, directory: dirname(file), lineOf, findings });
  }

  get directory(): string {
    return this.origin.directory;
  }

  at(step: string | number): Place {
    return new Place(this.origin, this, step);
  }

  /** `file:line` */
  describe(): string {
    const { file, line } = this.problem('');
    return `${file}:${line}`;
  }

  error(message: string, code?: Problem['code']): void {
    this.origin.findings.errors.push({ ...this.problem(message), ...(code && { code }) });
  }

  note(message: string): void {
    this.origin.findings.notes.push(this.problem(message));
  }

  private path(): Path {
    return this.parent ? [...this.parent.path(), this.step] : [];
  }

  private problem(message: string): Problem {
    return { file: this.origin.file, line: this.origin.lineOf(this.path()), message };
  }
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
