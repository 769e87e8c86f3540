// Merges the events of one cause, for targets with `group`.
import { MINUTE } from '../system/time.js';
import type { DatedNotice, Message } from './targets.js';

/** A group goes out once nothing has joined it for this long, or has waited for the longest. */
const QUIET_MS = MINUTE;
const LONGEST_WAIT_MS = 10 * MINUTE;
const MOST_LINES = 50;
const NAMES_IN_A_LINE = 20;

export function causeOf({ event, code, cert }: DatedNotice): string {
  return `${event} ${code ?? ''} ${cert === null ? 'store' : ''}`;
}

export function isComplete(notices: DatedNotice[], now: number): boolean {
  const ages = notices.map(({ at }) => now - Date.parse(at));
  // A negative age is from before the clock was set back.
  return (
    ages.every((age) => age >= QUIET_MS) || ages.some((age) => age < 0 || age >= LONGEST_WAIT_MS)
  );
}

function listed(items: string[], most: number, separator: string): string {
  const rest = items.length > most ? [`and ${String(items.length - most)} more`] : [];
  return [...items.slice(0, most), ...rest].join(separator);
}

/** One message for notices of one cause. A single notice stays as it is. */
export function merge(notices: [DatedNotice, ...DatedNotice[]]): Message {
  const [first] = notices;
  if (notices.length === 1) return first;
  const namesByMessage = new Map<string, string[]>();
  // A long list is cut short, so it begins with what expires first. ISO 8601 sorts as text.
  const byExpiry = notices.toSorted((a, b) => (a.notAfter ?? '').localeCompare(b.notAfter ?? ''));
  for (const { cert, message } of byExpiry) {
    const names = namesByMessage.get(message) ?? [];
    names.push(cert ?? '');
    namesByMessage.set(message, names);
  }
  const lines = [...namesByMessage].map(
    ([message, names]) => `${listed(names, NAMES_IN_A_LINE, ', ')}: ${message}`,
  );
  const cause = first.code === null ? first.event : `${first.event} (${first.code})`;
  const heading = `${String(notices.length)} certificates: ${cause}`;
  const [notAfter = null] = notices.flatMap((notice) => notice.notAfter ?? []).sort();
  return {
    ...first,
    cert: null,
    certs: notices.flatMap(({ cert }) => cert ?? []),
    message: `${heading}\n${listed(lines, MOST_LINES, '\n')}`,
    notAfter,
  };
}
