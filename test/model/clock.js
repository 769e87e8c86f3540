// Simulated time. Nothing in a simulated process waits for anything but these timers.
import { setImmediate as drain } from 'node:timers/promises';

export const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];

const START = Date.UTC(2030, 0, 1);

export class Clock {
  elapsed = 0;
  /** How far the host's clock is off. The CA's is always right. */
  skew = 0;
  #timers = [];

  get trueTime() {
    return START + this.elapsed;
  }

  get hostTime() {
    return this.trueTime + this.skew;
  }

  setTimer(ms, fire) {
    const timer = { at: this.elapsed + Math.max(1, Math.ceil(ms)), fire, unref: () => timer };
    this.#timers.splice(this.#timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer);
    return timer;
  }

  clearTimer(timer) {
    const index = this.#timers.indexOf(timer);
    if (index >= 0) this.#timers.splice(index, 1);
  }

  /** Lets `ms` pass, or less if `isDone` says so first. Resolves with whether it did. */
  async pass(ms, isDone = () => false) {
    const end = this.elapsed + ms;
    for (;;) {
      await drain();
      if (isDone()) return true;
      if (!(this.#timers[0]?.at <= end)) break;
      const { at, fire } = this.#timers.shift();
      this.elapsed = at;
      fire();
    }
    this.elapsed = end;
    return false;
  }
}
