import { printable, UsageError } from '../system/errors.js';

/** The minutes of local time that a cron expression matches. */
export interface CronWindow {
  contains(ms: number): boolean;
  /** `ms` itself if it is inside, else the start of the next matching minute, if there is one. */
  nextOpening(ms: number): number | undefined;
}

interface Field {
  name: string;
  min: number;
  max: number;
  words?: string;
}

const MINUTE: Field = { name: 'minute', min: 0, max: 59 };
const HOUR: Field = { name: 'hour', min: 0, max: 23 };
const DAY: Field = { name: 'day of the month', min: 1, max: 31 };
const MONTH: Field = {
  name: 'month',
  min: 1,
  max: 12,
  words: 'january february march april may june july august september october november december',
};
const WEEKDAY: Field = {
  name: 'day of the week',
  min: 0,
  max: 7,
  words: 'sunday monday tuesday wednesday thursday friday saturday',
};

const MINUTE_MS = 60_000;
/** Eight years can pass between two 29ths of February. */
const HORIZON_MS = 9 * 366 * 24 * 60 * MINUTE_MS;

function refuse(reason: string): never {
  throw new UsageError('bad-renew-window', reason, {
    hint: 'Write five cron fields, such as "* 2-4 * * sat,sun".',
  });
}

function parseValue(text: string, { name, min, max, words }: Field): number {
  const word = words?.split(' ').findIndex((full) => text === full || text === full.slice(0, 3));
  if (word !== undefined && word >= 0) return min + word;
  if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
  return refuse(`the ${name} must be from ${min} to ${max}, not "${printable(text, 20)}"`);
}

function parseField(text: string, field: Field): Set<number> {
  const values = new Set<number>();
  const size = field.max - field.min + 1;
  for (const part of text.split(',')) {
    const match = /^(?:\*|(\w+)(?:-(\w+))?)(?:\/0*([1-9]\d*))?$/.exec(part);
    if (!match) refuse(`"${printable(part, 20)}" is not a ${field.name}, a range or a step`);
    const [, from, to, step] = match;
    const first = from === undefined ? field.min : parseValue(from, field);
    const openEnd = from === undefined || step !== undefined ? field.max : first;
    const last = to === undefined ? openEnd : parseValue(to, field);
    // A range may wrap, as 22-3 does around midnight. Sunday is both 0 and 7.
    const period = field === WEEKDAY ? 7 : size;
    const length = last >= first ? last - first : last - first + period;
    for (let offset = 0; offset <= length; offset += Number(step ?? 1)) {
      values.add(field.min + ((first - field.min + offset) % period));
    }
  }
  return values;
}

export function parseCronWindow(expression: string): CronWindow {
  const fields = expression.trim().toLowerCase().split(/\s+/);
  // node-cron's form has the seconds in front, which a window of whole minutes has no use for.
  if (fields.length === 6) parseField(fields.shift() ?? '', { ...MINUTE, name: 'second' });
  if (fields.length !== 5) refuse('a cron expression has five fields, such as "* 2-4 * * *"');
  const [minute = '', hour = '', day = '', month = '', weekday = ''] = fields;
  const minutes = parseField(minute, MINUTE);
  const hours = parseField(hour, HOUR);
  const days = parseField(day, DAY);
  const months = parseField(month, MONTH);
  const weekdays = parseField(weekday, WEEKDAY);
  // crontab(5): when both kinds of day are restricted, either is enough.
  const eitherDay = !day.startsWith('*') && !weekday.startsWith('*');

  const isOpenDay = (date: Date): boolean => {
    const [byDay, byWeekday] = [days.has(date.getDate()), weekdays.has(date.getDay())];
    return months.has(date.getMonth() + 1) && (eitherDay ? byDay || byWeekday : byDay && byWeekday);
  };
  const contains = (ms: number): boolean => {
    const date = new Date(ms);
    return isOpenDay(date) && hours.has(date.getHours()) && minutes.has(date.getMinutes());
  };
  const nextOpening = (ms: number): number | undefined => {
    // Stepping through real minutes, not the clock's, is right across changes of daylight saving.
    for (let at = ms; at < ms + HORIZON_MS;) {
      if (contains(at)) return at;
      const date = new Date(at);
      const nextMinute = (Math.floor(at / MINUTE_MS) + 1) * MINUTE_MS;
      const closedMinutes = hours.has(date.getHours()) ? 0 : 59 - date.getMinutes();
      if (isOpenDay(date)) at = nextMinute + closedMinutes * MINUTE_MS;
      else at = Math.max(nextMinute, date.setHours(24, 0, 0, 0));
    }
    return undefined;
  };
  return { contains, nextOpening };
}
