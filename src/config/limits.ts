import { UsageError } from '../system/errors.js';

export const MAX_CONFIG_BYTES = 16 * 1024 * 1024;
export const MAX_CERTS = 100_000;
export const MAX_NAMES = 1000;

/**
 * Nothing in a config has more entries than `certs` may, so the readers call this as they go,
 * before they know what the entries are for and before they have held them all in memory.
 */
export function checkEntries(count: number, kind: 'mapping' | 'list'): void {
  if (count <= MAX_CERTS) return;
  if (kind === 'list') {
    throw new UsageError('too-large', 'the config has a list of more than 100,000 items', {
      hint: 'No option takes that many. A certificate is limited to 1,000 names.',
    });
  }
  throw new UsageError('too-large', 'the config has more than 100,000 certificates', {
    hint: 'Split it between several configs, each with its own stateDir.',
  });
}
