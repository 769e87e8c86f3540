import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Scheduler } from '../../src/daemon/scheduler.js';
import { startTicker } from '../../src/daemon/ticker.js';
import { systemClock } from '../../src/system/context.js';
import { DAY, recordingContext, statusOf } from './support.js';

/** A scheduler over an engine whose jobs end when the test says so. */
function setUp(names) {
  const context = recordingContext();
  const [batches, endings, stamps, stamped] = [[], new Map(), new Map(), []];
  const run = (certs, options) => {
    batches.push(certs.map((cert) => cert.name));
    const job = (cert) =>
      new Promise((resolve, reject) =>
        endings.set(cert.name, {
          ...options,
          cert,
          resolve,
          reject,
          signal: options.signalOf(cert),
        }),
      );
    return Promise.all(certs.map(job));
  };
  const [config, reported] = [{ settled: true }, []];
  const parts = {
    engine: { run, stampOf: ({ name }) => (stamped.push(name), stamps.get(name) ?? '') },
    isConfigSettled: () => config.settled,
    onResult: ({ name }) => reported.push(name),
  };
  const end = (name, afterMs = 50 * DAY, daysLeft = 80) => {
    const status = statusOf(name, context.time, daysLeft);
    const result = { name, action: 'none', status, nextRunAt: context.time + afterMs };
    endings.get(name).onResult(result);
    endings.get(name).resolve(result);
  };
  const scheduler = new Scheduler(parts, context);
  scheduler.setCerts(names.map((name) => ({ name })));
  const tick = () => (scheduler.sweep(), scheduler.startDue());
  tick();
  return { scheduler, tick, config, reported, context, batches, stamps, stamped, endings, end };
}

afterEach(() => vi.useRealTimers());

describe('the scheduler', () => {
  test('never runs a slow job twice, and lets the rest of its batch go on', () => {
    const { tick, context, batches, end } = setUp(['slow', 'quick']);
    end('quick', 1000);
    tick();
    context.time += 1000;
    tick();
    tick();
    expect(batches).toEqual([['slow', 'quick'], ['quick']]);
  });

  test('notices a file that changed while the job was running', () => {
    const { tick, batches, stamps, end } = setUp(['a', 'b']);
    stamps.set('a', 'changed');
    end('a');
    end('b');
    tick();
    end('a');
    tick();
    expect(batches).toEqual([['a', 'b'], ['a']]);
  });

  test('slows down, but does not give up, when files change during every job', () => {
    const { tick, context, batches, stamps, end } = setUp(['a']);
    for (let round = 1; round < 20 && batches.length === round; round++) {
      stamps.set('a', String(round));
      end('a');
      tick();
    }
    expect(batches).toHaveLength(4);
    context.time += 2000;
    tick();
    expect(batches).toHaveLength(5);
  });

  test('keeps a wake-up that came while the job was running', () => {
    const { scheduler, tick, batches, end } = setUp(['a', 'b']);
    scheduler.wake(['b', 'unknown']);
    end('a');
    end('b');
    tick();
    expect(batches.at(-1)).toEqual(['b']);
  });

  test.each([
    [1000, 63],
    [10_000, 110],
  ])('looks at a few certificates each second, and at %i in %i seconds', (count, seconds) => {
    const names = Array.from({ length: count }, (_, index) => `c${index}`);
    const { tick, stamped, end } = setUp(names);
    for (const name of names) end(name);
    stamped.length = 0;
    for (let second = 0; second < seconds; second++) tick();
    expect(new Set(stamped).size).toBe(count);
    expect(stamped.length).toBeLessThan(1.1 * count);
  });

  test('looks again at expiry, even while the CA has asked for days of quiet', () => {
    const { scheduler, tick, context, batches, end } = setUp(['a']);
    end('a', 3 * DAY, 0.01);
    context.time += 0.011 * DAY;
    scheduler.lookAhead();
    tick();
    expect(batches).toHaveLength(2);
  });

  test('gives the last status of a running certificate, which may expire meanwhile', () => {
    const { scheduler, tick, context, endings, end } = setUp(['a', 'b', 'c']);
    end('a');
    endings.get('b').onStatus(statusOf('b', context.time, 1));
    scheduler.wake(['a']);
    tick();
    context.time += 2 * DAY;
    expect(scheduler.statuses()).toMatchObject({
      certs: [
        { name: 'a', state: 'valid' },
        { name: 'b', state: 'expired' },
      ],
      unread: 1,
    });
  });

  test('at a reload ends only the jobs whose settings have changed or gone, after a grace', () => {
    vi.useFakeTimers();
    const { scheduler, tick, batches, endings, reported, end } = setUp([
      'same',
      'changed',
      'gone',
      'idle',
    ]);
    const first = new Map(endings);
    const ended = () => [...first.keys()].filter((name) => first.get(name).signal.aborted);
    end('idle');
    const changed = { name: 'changed', group: 'web' };
    scheduler.setCerts([{ name: 'same' }, changed, { name: 'idle' }, { name: 'new' }]);
    tick();
    expect([batches[1], ended()]).toEqual([['idle', 'new'], []]);
    vi.advanceTimersByTime(5000);
    tick();
    expect([batches[2], ended()]).toEqual([['changed'], ['changed', 'gone']]);
    expect(endings.get('changed').cert).toBe(changed);

    for (const name of ended()) first.get(name).onResult({ name, nextRunAt: 0 });
    tick();
    expect([batches.length, reported]).toEqual([3, ['idle']]);
  });

  test('ends every job when the daemon stops, also one whose certificate has gone', () => {
    const { scheduler, context, endings } = setUp(['a', 'gone']);
    scheduler.setCerts([{ name: 'a' }]);
    context.abort();
    expect([...endings.values()].map(({ signal }) => signal.aborted)).toEqual([true, true]);
  });

  test('starts no job on changed files until the config is settled, but starts the others', () => {
    const { tick, context, config, batches, stamps, end } = setUp(['changed', 'due']);
    end('changed');
    end('due', 1000);
    stamps.set('changed', 'by another run');
    config.settled = false;
    context.time += 1000;
    tick();
    config.settled = true;
    tick();
    expect(batches.slice(1)).toEqual([['due'], ['changed']]);
  });

  test('logs a batch that throws, and tries it again a minute later', async () => {
    const { scheduler, tick, context, batches, endings } = setUp(['a']);
    endings.get('a').reject(new Error('broken'));
    await scheduler.idle();
    tick();
    expect(batches).toHaveLength(1);
    expect(context.logged).toMatchObject([{ message: 'broken', code: 'unexpected' }]);
    context.time += 60_000;
    tick();
    expect(batches).toHaveLength(2);
  });
});

describe('the ticker', () => {
  /** It has passed three minutes, and the next is `leadMs` away. */
  async function ticking(leadMs) {
    await import('node-cron');
    vi.useFakeTimers({ now: Date.UTC(2031, 11, 31, 23, 58) + 250 });
    const handlers = { onMinute: vi.fn(), onSecond: vi.fn(), onClockSetBack: vi.fn() };
    const minutes = [];
    handlers.onMinute.mockImplementation(() => minutes.push(Date.now() % 60_000));
    const stop = await startTicker(handlers, recordingContext().log);
    await vi.advanceTimersByTimeAsync(239_750 - leadMs);
    expect(minutes).toEqual([0, 0, 0]);
    return { ...handlers, stop };
  }

  async function expectSteadyTicks({ onMinute, onSecond }) {
    onMinute.mockClear();
    await vi.advanceTimersByTimeAsync(2000);
    expect(onMinute).toHaveBeenCalled();
    onMinute.mockClear();
    onSecond.mockClear();
    await vi.advanceTimersByTimeAsync(180_000);
    expect(onMinute).toHaveBeenCalledTimes(3);
    expect(onSecond).toHaveBeenCalledTimes(180);
  }

  test.each([
    ['forward by ten years', 30_000, 3650 * DAY, 0],
    ['forward by ten years', 1, 3650 * DAY, 0],
    ['back by a year', 30_000, -365 * DAY, 1],
    ['back by a year', 1, -365 * DAY, 1],
  ])('goes on when the clock is set %s, %i ms before a tick', async (_, leadMs, jump, setBack) => {
    const ticker = await ticking(leadMs);
    vi.setSystemTime(Date.now() + jump);
    await expectSteadyTicks(ticker);
    expect(ticker.onClockSetBack).toHaveBeenCalledTimes(setBack);
    ticker.stop();
    expect(vi.getTimerCount()).toBe(0);
  });

  test("plans again when a shared store's clock is set back, but not when the host's is", async () => {
    const ticker = await ticking(30_000);
    let origin = Date.now() - performance.now();
    const storeClock = { now: () => origin + performance.now() };
    systemClock.follow(storeClock, true);
    onTestFinished(() => systemClock.follow(storeClock, false));
    vi.setSystemTime(Date.now() - 365 * DAY);
    await expectSteadyTicks(ticker);
    expect(ticker.onClockSetBack).not.toHaveBeenCalled();
    origin -= 365 * DAY;
    await expectSteadyTicks(ticker);
    expect(ticker.onClockSetBack).toHaveBeenCalledOnce();
    ticker.stop();
  });

  test('goes on when the clock is wrong for a single second', async () => {
    const ticker = await ticking(1);
    vi.setSystemTime(Date.now() + DAY);
    await vi.advanceTimersByTimeAsync(1000);
    vi.setSystemTime(Date.now() - DAY);
    await expectSteadyTicks(ticker);
    expect(ticker.onClockSetBack).toHaveBeenCalledOnce();
    ticker.stop();
  });
});
