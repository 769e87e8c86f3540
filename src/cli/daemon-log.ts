import { fstatSync } from 'node:fs';
import type { LogFields, Logger } from '../system/context.js';
import { printable } from '../system/errors.js';

type Level = keyof Logger;
type Write = (level: Level, message: string, fields: LogFields) => void;

/** sd-daemon(3) */
const PRIORITIES: Record<Level, number> = { debug: 7, info: 6, warn: 4, error: 3 };

/** systemd.exec(5): the variable is inherited, so it counts only if it names our own stderr. */
function stderrIsJournal(): boolean {
  const { dev, ino } = fstatSync(2);
  return process.env.JOURNAL_STREAM === `${String(dev)}:${String(ino)}`;
}

function writeLines(): Write {
  const journal = stderrIsJournal();
  return (level, message, { cert, code, hint }) => {
    const prefix = journal
      ? `<${String(PRIORITIES[level])}>`
      : `${new Date().toISOString()} ${level.padEnd(5)} `;
    const parts = [cert && `${cert}:`, message, code && `[${code}]`, hint].filter(Boolean);
    process.stderr.write(`${prefix}${printable(parts.join(' '), 16_000)}\n`);
  };
}

async function writeJson(): Promise<Write> {
  const { default: pino } = await import('pino');
  const options = {
    level: 'debug',
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string) => ({ level }) },
  };
  const logger = pino(options, process.stderr);
  return (level, message, fields) => {
    logger[level](fields, message);
  };
}

/** One line for each event, on stderr. */
export async function createDaemonLogger(options: { json: boolean; verbose: boolean }) {
  // Renewals must go on when whatever reads the log has gone away.
  process.stderr.on('error', () => undefined);
  const write = options.json ? await writeJson() : writeLines();
  const at =
    (level: Level) =>
    (message: string, fields: LogFields = {}): void => {
      if (level !== 'debug' || options.verbose) write(level, message, fields);
    };
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
