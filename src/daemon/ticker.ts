import type { Logger } from '../system/context.js';

export interface TickHandlers {
  onTick: () => void;
  /** Every time that was planned by the old clock now lies too far ahead. */
  onClockSetBack: () => void;
}

/** Two checks further apart than this mean a suspended host or a clock that was set forward. */
const LONGEST_GAP_MS = 5000;
/** How long before each tick the clock is checked. */
const CHECK_LEAD_MS = 3;

/**
 * Ticks once a second until the returned function is called.
 *
 * node-cron sleeps through a clock that is set back, and after a jump forward it walks through
 * every missed second with the event loop blocked. So the clock is checked just before each tick,
 * and the task is started afresh if it has jumped.
 */
export async function startTicker(handlers: TickHandlers, log: Logger): Promise<() => void> {
  const { schedule } = await import('node-cron');
  const note = (message: string | Error): void => {
    log.error(`the scheduler reports: ${String(message)}`);
  };
  const task = schedule('* * * * * *', handlers.onTick, {
    // A local zone would repeat or skip an hour twice a year.
    timezone: 'UTC',
    suppressMissedWarning: true,
    logger: { debug: () => undefined, info: note, warn: note, error: note },
  });

  let checkedAt = Date.now();
  let timer: NodeJS.Timeout;
  const checkClock = (): void => {
    const now = Date.now();
    const gap = now - checkedAt;
    checkedAt = now;
    if (gap < 0 || gap > LONGEST_GAP_MS) {
      void task.stop();
      void task.start();
      if (gap < 0) handlers.onClockSetBack();
    }
    timer = setTimeout(checkClock, 1000 - ((now + CHECK_LEAD_MS) % 1000));
  };
  checkClock();

  return () => {
    clearTimeout(timer);
    void task.destroy();
  };
}
