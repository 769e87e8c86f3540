/** Other names under which NixOS has had an option. */
export const ALIASES = new Map([
  ['credentialsFile', 'environmentFile'],
  ['dnsAuthoritativePropagationCheck', 'dnsPropagationCheck'],
]);

const SCHEDULE = 'certkeep works out when to renew and retry; see renewWindow';

/** Options that load with a note, and why they mean nothing here. */
export const IGNORED = new Map([
  ['renewInterval', SCHEDULE],
  ['renewJitter', SCHEDULE],
  ['renewIntervalFailed', SCHEDULE],
  ['useRoot', 'certkeep runs as the user that starts it'],
  ['enableDebugLogs', 'run certkeep with -v instead'],
]);

const NO_LEGO =
  'certkeep does not run lego; use options such as reuseKey, preferredChain, profile, eab, ' +
  'dnsResolver and dnsPropagationWait';

/** Options that would change the result if they were ignored, and what to use instead. */
export const REFUSED = new Map([
  ['extraLegoFlags', NO_LEGO],
  ['extraLegoRunFlags', NO_LEGO],
  ['extraLegoRenewFlags', NO_LEGO],
  ['s3Bucket', 'use dnsProvider, or a webroot on which the bucket is mounted'],
]);
