import type { LogFields, Logger } from '../system/context.js';
import { printable } from '../system/errors.js';

const COLOURS = { red: 31, green: 32, yellow: 33, dim: 2 };
export type Colour = keyof typeof COLOURS;

function isTerminal(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY && process.env.TERM !== 'dumb';
}

export function paint(text: string, colour: Colour, stream: NodeJS.WriteStream): string {
  if (!isTerminal(stream) || process.env.NO_COLOR) return text;
  return `\x1b[${String(COLOURS[colour])}m${text}\x1b[0m`;
}

/** Keeps line breaks and indentation, and drops anything that could steer a terminal. */
function safeLines(text: string): string {
  const clean = (line: string): string => (/^ */.exec(line)?.[0] ?? '') + printable(line, 16_000);
  return text.split('\n').map(clean).join('\n');
}

export interface Output {
  log: Logger;
  /** From now on, a terminal shows each certificate's latest step on one line that changes. */
  showProgress(): void;
  /** Takes a certificate's line away, or all of them. */
  endProgress(cert?: string): void;
}

/** The lines at the foot of a terminal that are redrawn as jobs move on. */
class Board {
  private readonly steps = new Map<string, string>();
  private drawn = 0;

  set(cert: string, step: string): void {
    this.steps.set(cert, step);
    this.write('');
  }

  remove(cert: string | undefined): void {
    if (cert === undefined) this.steps.clear();
    else if (!this.steps.delete(cert)) return;
    this.write('');
  }

  write(text: string): void {
    const { stderr } = process;
    const lines = [...this.steps]
      .slice(-Math.max(1, Math.min(10, (stderr.rows || 24) - 2)))
      .map(([cert, step]) => printable(`${cert}: ${step}`, (stderr.columns || 80) - 2));
    const erase = this.drawn > 0 ? `\x1b[${String(this.drawn)}A\x1b[J` : '';
    stderr.write(erase + text + lines.map((line) => `${paint(line, 'dim', stderr)}\n`).join(''));
    this.drawn = lines.length;
  }
}

function formatLine(level: keyof Logger, message: string, { cert, hint }: LogFields): string {
  const { stderr } = process;
  const warning = level === 'warn' ? `${paint('warning', 'yellow', stderr)}: ` : '';
  const line = safeLines(cert === undefined ? message : `${cert}: ${message}`);
  const next = hint ? `${safeLines(hint).replace(/^/gm, '  ')}\n` : '';
  return `${warning}${level === 'error' ? paint(line, 'red', stderr) : line}\n${next}`;
}

export function createOutput({ json, verbose }: { json: boolean; verbose: boolean }): Output {
  let board: Board | undefined;
  const at =
    (level: keyof Logger) =>
    (message: string, fields: LogFields = {}): void => {
      if (level === 'debug' && !verbose) return;
      if (json) process.stderr.write(`${JSON.stringify({ level, ...fields, message })}\n`);
      else if (!board) process.stderr.write(formatLine(level, message, fields));
      else if (level === 'info' && fields.cert !== undefined) board.set(fields.cert, message);
      else board.write(formatLine(level, message, fields));
    };
  return {
    log: { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') },
    showProgress() {
      if (isTerminal(process.stderr) && !json && !verbose) board ??= new Board();
    },
    endProgress: (cert) => board?.remove(cert),
  };
}
