import type { ScheduledTask } from 'node-cron';
import { type Logger, systemClock } from '../system/context.js';
import { MINUTE, SECOND } from '../system/time.js';

export interface TickHandlers {
  /** At each full minute, and after the clock has jumped. */
  onMinute: () => void;
  /** For what is due before the next minute. */
  onSecond: () => void;
  /** Every time that was planned by the old clock now lies too far ahead. */
  onClockSetBack: () => void;
}

/**
 * After a jump forward, node-cron walks through every match that it missed, with the event loop
 * blocked. A pattern for one minute of the year has one such match for each year of the jump.
 */
function patternOf(time: number): string {
  const date = new Date(time);
  const fields = [date.getUTCMinutes(), date.getUTCHours(), date.getUTCDate()];
  return [...fields, date.getUTCMonth() + 1, '*'].join(' ');
}

/** Ticks, whatever happens to the clock, until the returned function is called. */
export async function startTicker(handlers: TickHandlers, log: Logger): Promise<() => void> {
  const { createTask } = await import('node-cron');
  const note = (message: string | Error): void => {
    log.error(`the scheduler reports: ${String(message)}`);
  };
  const logger = { debug: () => undefined, info: note, warn: note, error: note };
  // A local zone would repeat or skip an hour twice a year.
  const options = { timezone: 'UTC', suppressMissedWarning: true, logger };
  let task: ScheduledTask | undefined;
  let nextMinute = 0;
  // Jobs are planned by `systemClock`, which jumps when a shared store's clock takes over.
  let latest = 0;

  function awaitNextMinute(): void {
    void task?.destroy();
    latest = Math.max(latest, systemClock.now());
    nextMinute = (Math.floor(Date.now() / MINUTE) + 1) * MINUTE;
    task = createTask(patternOf(nextMinute), onMinute, options);
    void task.start();
  }

  function onMinute(): void {
    awaitNextMinute();
    handlers.onMinute();
  }

  awaitNextMinute();
  // Intervals ignore the clock. node-cron sleeps through a jump, and drops a tick that comes late.
  const interval = setInterval(() => {
    const before = latest;
    latest = systemClock.now();
    const setBack = latest < before;
    if (setBack) handlers.onClockSetBack();
    const left = nextMinute - Date.now();
    if (setBack || left < -SECOND || left > MINUTE) onMinute();
    handlers.onSecond();
  }, SECOND);

  return () => {
    clearInterval(interval);
    void task?.destroy();
  };
}
