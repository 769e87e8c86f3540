import type { ScheduledTask } from 'node-cron';
import type { Logger } from '../system/context.js';
import { SECOND } from '../system/time.js';

export interface TickHandlers {
  onTick: () => void;
  /** Every time that was planned by the old clock now lies too far ahead. */
  onClockSetBack: () => void;
}

interface Matcher {
  getNextMatch: (after: Date) => Date;
}

/**
 * After a jump forward, node-cron walks through every missed second with the event loop blocked.
 * No check from outside can be sure to come between the jump and that walk, and no option turns it
 * off, so the task's matcher is made to pass over the past. The ticker's tests fail if a new
 * version of node-cron moves it.
 */
function skipMissedSeconds(task: ScheduledTask): void {
  const { timeMatcher } = task as ScheduledTask & { timeMatcher: Matcher };
  const nextAfter = timeMatcher.getNextMatch.bind(timeMatcher);
  timeMatcher.getNextMatch = (after) =>
    nextAfter(new Date(Math.max(after.getTime(), Date.now() - SECOND)));
}

/** Ticks once a second, whatever happens to the clock, until the returned function is called. */
export async function startTicker(handlers: TickHandlers, log: Logger): Promise<() => void> {
  const { createTask } = await import('node-cron');
  const note = (message: string | Error): void => {
    log.error(`the scheduler reports: ${String(message)}`);
  };
  let latest = Date.now();
  const tick = (): void => {
    latest = Math.max(latest, Date.now());
    handlers.onTick();
  };
  const task = createTask('* * * * * *', tick, {
    // A local zone would repeat or skip an hour twice a year.
    timezone: 'UTC',
    suppressMissedWarning: true,
    logger: { debug: () => undefined, info: note, warn: note, error: note },
  });
  skipMissedSeconds(task);
  void task.start();

  // When the clock is set back, node-cron sleeps until it has caught up. Intervals ignore the clock.
  const watch = setInterval(() => {
    const before = latest;
    latest = Date.now();
    if (latest >= before) return;
    void task.stop();
    void task.start();
    handlers.onClockSetBack();
  }, SECOND);

  return () => {
    clearInterval(watch);
    void task.destroy();
  };
}
