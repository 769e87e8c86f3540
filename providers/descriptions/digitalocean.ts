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

const name = prefixed('DO');

export const digitalocean: ProviderDescription = {
  title: 'DigitalOcean',
  met: STAND_IN,
  minTtl: 30,
  settleSeconds: 10,
  rates: [
    { requests: 250, seconds: 60 },
    { requests: 5000, seconds: 3600 },
  ],
  requires: [['DO_AUTH_TOKEN']],
  variables: [
    token(name('AUTH_TOKEN'), 'A token that may create, read and delete in `domain`'),
    baseUrl(name('API_URL'), 'https://api.digitalocean.com'),
    httpTimeout(name),
    requestRate(name),
    ttl(name, 30),
    ...timing(name, 60, 5),
  ],
};
