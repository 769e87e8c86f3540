import type { ProviderDescription } from '../description.js';
import { httpTimeout, prefixed, requestRate, STAND_IN, timing, ttl } from '../description.js';

const cf = prefixed('CLOUDFLARE', 'CF');

export const cloudflare: ProviderDescription = {
  title: 'Cloudflare',
  met: STAND_IN,
  minTtl: 60,
  lowerTtl: {
    accepts: (ttl) => ttl === 1 || ttl >= 30,
    about: '30 on Enterprise plans; 1 is automatic',
  },
  settleSeconds: 10,
  rates: [{ requests: 1200, seconds: 300 }],
  requires: [['CLOUDFLARE_DNS_API_TOKEN'], ['CLOUDFLARE_EMAIL', 'CLOUDFLARE_API_KEY']],
  variables: [
    { names: cf('DNS_API_TOKEN'), about: 'A token with DNS:Edit', form: 'header', secret: true },
    {
      names: cf('ZONE_API_TOKEN'),
      about: 'A token with Zone:Read, if the first lacks it',
      form: 'header',
      secret: true,
    },
    { names: ['CLOUDFLARE_EMAIL', 'CF_API_EMAIL'], about: "The account's email", form: 'header' },
    { names: cf('API_KEY'), about: 'The Global API Key', form: 'header', secret: true },
    {
      names: cf('BASE_URL'),
      about: "The API's address",
      form: 'url',
      default: 'https://api.cloudflare.com/client/v4',
    },
    httpTimeout(cf),
    requestRate(cf),
    ttl(cf, 120),
    ...timing(cf, 120, 2),
  ],
};
