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

const name = prefixed('HETZNER');

export const hetzner: ProviderDescription = {
  title: 'Hetzner',
  met: STAND_IN,
  minTtl: 60,
  settleSeconds: 10,
  rates: [{ requests: 3600, seconds: 3600 }],
  // The most that one action takes.
  maxValuesPerName: 50,
  requires: [['HETZNER_API_TOKEN']],
  variables: [
    token(name('API_TOKEN'), "A Read & Write token of the zone's project"),
    baseUrl(name('BASE_URL'), 'https://api.hetzner.cloud/v1'),
    httpTimeout(name),
    requestRate(name),
    ttl(name, 120),
    ...timing(name, 60, 2),
  ],
  ignored: {
    HETZNER_API_KEY:
      'It is for the old DNS API, which has ended. Move the zone to the Hetzner Console, and set HETZNER_API_TOKEN.',
    HETZNER_SEQUENCE_INTERVAL: 'Leave it out: a name holds all its values at once.',
  },
};
