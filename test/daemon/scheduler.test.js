import { afterEach, describe, expect, test, vi } from 'vitest';
import { Scheduler } from '../../src/daemon/scheduler.js';
import { startTicker } from '../../src/daemon/ticker.js';
import { DAY, recordingContext, statusOf } from './support.js';

/** A scheduler over an engine whose jobs end when the test says so. */
function setUp(names) {
  const context = recordingContext();
  const [batches, endings, stamps, stamped] = [[], new Map(), new Map(), []];
  const run = (certs, { onResult }) => {
    batches.push(certs.map((cert) => cert.name));
    const job = ({ name }) =>
      new Promise((resolve, reject) => endings.set(name, { resolve, reject, onResult }));
    return Promise.all(certs.map(job));
  };
  const parts = {
    engine: { run, status: () => Promise.reject(new Error('unreadable')) },
    certs: names.map((name) => ({ name })),
    stampOf: ({ name }) => (stamped.push(name), stamps.get(name) ?? ''),
    onResult() {},
  };
  const end = (name, afterMs = 50 * DAY, daysLeft = 80) => {
    const status = statusOf(name, context.time, daysLeft);
    const result = { name, action: 'none', status, nextRunAt: context.time + afterMs };
    endings.get(name).onResult(result);
    endings.get(name).resolve(result);
  };
  const scheduler = new Scheduler(parts, context);
  scheduler.tick();
  return { scheduler, context, batches, stamps, stamped, endings, end };
}

describe('the scheduler', () => {
  test('never runs a slow job twice, and lets the rest of its batch go on', () => {
    const { scheduler, context, batches, end } = setUp(['slow', 'quick']);
    end('quick', 1000);
    scheduler.tick();
    context.time += 1000;
    scheduler.tick();
    scheduler.tick();
    expect(batches).toEqual([['slow', 'quick'], ['quick']]);
  });

  test('notices a file that changed while the job was running', () => {
    const { scheduler, batches, stamps, end } = setUp(['a', 'b']);
    stamps.set('a', 'changed');
    end('a');
    end('b');
    scheduler.tick();
    end('a');
    scheduler.tick();
    expect(batches).toEqual([['a', 'b'], ['a']]);
  });

  test('slows down, but does not give up, when files change during every job', () => {
    const { scheduler, context, batches, stamps, end } = setUp(['a']);
    for (let round = 1; round < 20 && batches.length === round; round++) {
      stamps.set('a', String(round));
      end('a');
      scheduler.tick();
    }
    expect(batches).toHaveLength(4);
    context.time += 2000;
    scheduler.tick();
    expect(batches).toHaveLength(5);
  });

  test('keeps a wake-up that came while the job was running', () => {
    const { scheduler, batches, end } = setUp(['a', 'b']);
    scheduler.wake(['b', 'unknown']);
    end('a');
    end('b');
    scheduler.tick();
    expect(batches.at(-1)).toEqual(['b']);
  });

  test('looks at a few certificates on each tick, and at a thousand in 63 ticks', () => {
    const names = Array.from({ length: 1000 }, (_, index) => `c${index}`);
    const { scheduler, stamped, end } = setUp(names);
    for (const name of names) end(name);
    stamped.length = 0;
    for (let tick = 0; tick < 63; tick++) scheduler.tick();
    expect(new Set(stamped).size).toBe(1000);
    expect(stamped.length).toBeLessThan(1100);
  });

  test('looks again at expiry, even while the CA has asked for days of quiet', () => {
    const { scheduler, context, batches, end } = setUp(['a']);
    end('a', 3 * DAY, 0.01);
    context.time += 0.011 * DAY;
    scheduler.tick();
    expect(batches).toHaveLength(2);
  });

  test('gives the last status of a running certificate whose files cannot be read', async () => {
    const { scheduler, end } = setUp(['a', 'b']);
    end('a');
    end('b');
    scheduler.wake(['a']);
    scheduler.tick();
    expect(await scheduler.statuses()).toMatchObject([{ name: 'a' }, { name: 'b' }]);
  });

  test('logs a batch that throws, and tries it again a minute later', async () => {
    const { scheduler, context, batches, endings } = setUp(['a']);
    endings.get('a').reject(new Error('broken'));
    await scheduler.idle();
    scheduler.tick();
    expect(batches).toHaveLength(1);
    expect(context.logged).toMatchObject([{ message: 'broken', code: 'unexpected' }]);
    context.time += 60_000;
    scheduler.tick();
    expect(batches).toHaveLength(2);
  });
});

describe('the ticker', () => {
  afterEach(() => vi.useRealTimers());

  /** It has ticked three times, and the next tick is `leadMs` away. */
  async function ticking(leadMs) {
    await import('node-cron');
    vi.useFakeTimers({ now: Date.UTC(2030, 0, 1) + 250 });
    const handlers = { onTick: vi.fn(), onClockSetBack: vi.fn() };
    const stop = await startTicker(handlers, recordingContext().log);
    await vi.advanceTimersByTimeAsync(3750 - leadMs);
    expect(handlers.onTick).toHaveBeenCalledTimes(3);
    return { ...handlers, stop };
  }

  async function expectTickEachSecond(onTick) {
    await vi.advanceTimersByTimeAsync(2000);
    onTick.mockClear();
    await vi.advanceTimersByTimeAsync(3000);
    expect(onTick).toHaveBeenCalledTimes(3);
  }

  test.each([
    ['forward by ten years', 500, 3650 * DAY, 0],
    ['forward by ten years', 1, 3650 * DAY, 0],
    ['back by a year', 500, -365 * DAY, 1],
    ['back by a year', 1, -365 * DAY, 1],
  ])('goes on when the clock is set %s, %i ms before a tick', async (_, leadMs, jump, setBack) => {
    const { onTick, onClockSetBack, stop } = await ticking(leadMs);
    vi.setSystemTime(Date.now() + jump);
    await expectTickEachSecond(onTick);
    expect(onClockSetBack).toHaveBeenCalledTimes(setBack);
    stop();
    expect(vi.getTimerCount()).toBe(0);
  });

  test('goes on when the clock is wrong for a single tick', async () => {
    const { onTick, onClockSetBack, stop } = await ticking(1);
    vi.setSystemTime(Date.now() + DAY);
    await vi.advanceTimersByTimeAsync(2);
    vi.setSystemTime(Date.now() - DAY);
    await expectTickEachSecond(onTick);
    expect(onClockSetBack).toHaveBeenCalledOnce();
    stop();
  });
});
