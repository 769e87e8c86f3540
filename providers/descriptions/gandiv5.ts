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

const name = prefixed('GANDIV5');

export const gandiv5: ProviderDescription = {
  title: 'Gandi LiveDNS',
  met: STAND_IN,
  minTtl: 300,
  settleSeconds: 20,
  rates: [{ requests: 1000, seconds: 60 }],
  requires: [['GANDIV5_PERSONAL_ACCESS_TOKEN'], ['GANDIV5_API_KEY']],
  variables: [
    token(name('PERSONAL_ACCESS_TOKEN'), 'A personal access token'),
    token(name('API_KEY'), 'An API key, which Gandi has deprecated'),
    baseUrl(name('BASE_URL'), 'https://api.gandi.net/v5/livedns'),
    httpTimeout(name, 10),
    requestRate(name),
    ttl(name, 300),
    ...timing(name, 1200, 20),
  ],
};
