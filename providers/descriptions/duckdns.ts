import type { ProviderDescription } from '../description.js';
import { baseUrl, httpTimeout, prefixed, STAND_IN, timing, token } from '../description.js';

const name = prefixed('DUCKDNS');

export const duckdns: ProviderDescription = {
  title: 'Duck DNS',
  met: STAND_IN,
  settleSeconds: 10,
  maxValuesPerName: 1,
  requires: [['DUCKDNS_TOKEN']],
  variables: [
    token(name('TOKEN'), "The account's token"),
    {
      names: name('SEQUENCE_INTERVAL'),
      about: 'Seconds between the names of an order',
      form: 'count',
      default: '60',
    },
    baseUrl(name('BASE_URL'), 'https://www.duckdns.org'),
    httpTimeout(name),
    ...timing(name, 60, 2),
  ],
  ignored: { DUCKDNS_TTL: 'Leave it out: Duck DNS sets the TTL.' },
};
