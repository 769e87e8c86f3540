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

const name = prefixed('PORKBUN');

export const porkbun: ProviderDescription = {
  title: 'Porkbun',
  met: STAND_IN,
  minTtl: 600,
  lowerTtl: { accepts: (ttl) => ttl >= 300, about: "lego's 300 is raised to that" },
  settleSeconds: 60,
  rates: [{ requests: 1, seconds: 1 }],
  requires: [['PORKBUN_API_KEY', 'PORKBUN_SECRET_API_KEY']],
  variables: [
    token(name('API_KEY'), 'The API key'),
    token(name('SECRET_API_KEY'), 'Its secret'),
    baseUrl(name('BASE_URL'), 'https://api.porkbun.com/api/json/v3'),
    httpTimeout(name),
    requestRate(name),
    ttl(name, 600),
    ...timing(name, 600, 10),
  ],
};
