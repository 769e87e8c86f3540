import type { ProviderDescription } from '../description.js';
import {
  baseUrl,
  httpTimeout,
  prefixed,
  requestRate,
  STAND_IN,
  timing,
  token,
  ttl,
} from '../description.js';

const name = prefixed('DESEC');

export const desec: ProviderDescription = {
  title: 'deSEC',
  met: STAND_IN,
  // The usual minimum of 3600 is each domain's own setting, and is lower under dedyn.io.
  minTtl: 3600,
  lowerTtl: { accepts: (ttl) => ttl > 0, about: 'unless the domain has a lower one' },
  settleSeconds: 60,
  rates: [
    { requests: 2, seconds: 1 },
    { requests: 50, seconds: 60 },
  ],
  requires: [['DESEC_TOKEN']],
  variables: [
    token(name('TOKEN'), 'A token'),
    baseUrl(name('BASE_URL'), 'https://desec.io/api/v1'),
    httpTimeout(name),
    requestRate(name),
    ttl(name, 3600),
    ...timing(name, 120, 4),
  ],
};
