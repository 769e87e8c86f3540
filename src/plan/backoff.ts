import { DAY, HOUR, MINUTE, SECOND } from '../system/time.js';
import type { CertFacts } from '../x509/types.js';

const ORDER_STEPS = [MINUTE, 10 * MINUTE, 100 * MINUTE];

/** Keeps a certificate under Let's Encrypt's five failed validations an hour. */
const SHORTEST_PAUSE = 20 * MINUTE;

/** A certificate that was issued but is unusable counts against the five duplicates a week. */
const AFTER_UNUSABLE = 2 * DAY;

export interface FailedOrder {
  /** Failures in a row, this one included. */
  count: number;
  /** The real certificate in use, if there is one. */
  current: Pick<CertFacts, 'notBefore' | 'notAfter'> | undefined;
  caIssued: boolean;
  /** Validation failed for the whole set of names, and then for a subset. */
  failedTwice?: boolean;
  /** From 0 to 1. */
  random: number;
}

function usualPause({ count, current, caIssued, random }: FailedOrder, now: number): number {
  if (caIssued && count > 2) return AFTER_UNUSABLE;
  const step = (ORDER_STEPS[count - 1] ?? 6 * HOUR) * (1 + random / 5);
  // Long after expiry nobody is waiting for it, and hurrying only spends the CA's patience.
  if (!current || now > current.notAfter + 2 * DAY) return step;
  const shortest = Math.min(SHORTEST_PAUSE, (current.notAfter - current.notBefore) / 20);
  const sinceExpiry = now - current.notAfter;
  return Math.min(step, Math.max(Math.abs(sinceExpiry) / 8, shortest, SECOND));
}

export function orderPause(failed: FailedOrder, now: number): number {
  const { current, failedTwice } = failed;
  const lifetime = current ? current.notAfter - current.notBefore : Infinity;
  return Math.max(usualPause(failed, now), failedTwice ? Math.min(HOUR, lifetime / 20) : 0);
}

/** Hooks cost the CA nothing, so they are tried again soon. */
export function hookPause(failures: number): number {
  return Math.min(5 * SECOND * 3 ** (failures - 1), HOUR);
}

/** An error of this host costs the CA nothing either, and is often mended with no file changing. */
export function hostPause(failures: number): number {
  return Math.min(15 * SECOND * 3 ** (failures - 1), 15 * MINUTE);
}
