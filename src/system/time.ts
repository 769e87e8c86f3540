export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const UNITS = [
  [DAY, 'day'],
  [HOUR, 'hour'],
  [MINUTE, 'minute'],
] as const;

/** "29 days", "90 minutes": in the largest unit of which there are at least two. */
export function formatDuration(ms: number): string {
  const [size, unit] = UNITS.find(([size]) => ms >= 2 * size) ?? [SECOND, 'second'];
  const count = Math.max(0, Math.floor(ms / size));
  return `${String(count)} ${unit}${count === 1 ? '' : 's'}`;
}

/** "2030-01-31 14:05 UTC" */
export function formatTime(ms: number): string {
  return `${new Date(ms).toISOString().slice(0, 16).replace('T', ' ')} UTC`;
}
