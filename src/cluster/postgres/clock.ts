import { CertkeepError } from '../../system/errors.js';
import { formatDuration, MINUTE } from '../../system/time.js';

/** A column for any query: the database's time, in milliseconds since the epoch. */
export const NOW = `(extract(epoch FROM clock_timestamp()) * 1000)::float8 AS now`;

const TOLERANCE = MINUTE;

/** The database's time. Between readings it runs on the monotonic clock, which nobody sets. */
export class StoreClock {
  private origin = Date.now() - performance.now();

  now(): number {
    return Math.round(this.origin + performance.now());
  }

  /** Moves no further than the reply proves it must, so that a slow reply does not move it. */
  async setBy<Row extends { now: number }>(query: () => Promise<Row[]>): Promise<Row | undefined> {
    const sentAt = performance.now();
    const [row] = await query();
    if (!row) return undefined;
    this.origin = Math.min(Math.max(this.origin, row.now - performance.now()), row.now - sentAt);
    return row;
  }

  /** How far this host's own clock is ahead; 0 within the tolerance. */
  skew(): number {
    const skew = Date.now() - this.now();
    return Math.abs(skew) > TOLERANCE ? Math.round(skew / MINUTE) * MINUTE : 0;
  }
}

export function describeSkew(skew: number): string {
  return `${formatDuration(Math.abs(skew))} ${skew > 0 ? 'ahead of' : 'behind'} the shared store's`;
}

export function skewError(skew: number): CertkeepError {
  return new CertkeepError('clock-wrong', `this host's clock is ${describeSkew(skew)}`, {
    hint: "certkeep goes by the store's time. Set the clock that is wrong, and turn on NTP.",
  });
}
