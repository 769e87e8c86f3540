import { DAY } from '../system/time.js';
import type { CertStatus } from './status.js';

export interface Lifetime {
  start: number;
  end: number;
  /** From here on a renewal is so overdue that a person should look. */
  nearEnd: number;
}

/** Undefined unless a real certificate is installed: a placeholder's dates mean nothing. */
export function lifetimeOf(status: CertStatus): Lifetime | undefined {
  if (status.state === 'placeholder' || !status.notBefore || !status.notAfter) return undefined;
  const start = Date.parse(status.notBefore);
  const end = Date.parse(status.notAfter);
  // Renewal is due with a third left, so a sixth means that half of that margin has gone.
  return { start, end, nearEnd: end - Math.min((end - start) / 6, 14 * DAY) };
}

/** A real certificate is installed that clients will accept. */
export function isUsable(status: CertStatus): boolean {
  return status.state === 'valid' || status.state === 'due';
}
