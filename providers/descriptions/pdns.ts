import type { ProviderDescription } from '../description.js';
import { httpTimeout, prefixed, timing, token, ttl } from '../description.js';

const server = prefixed('PDNS');

export const pdns: ProviderDescription = {
  title: 'PowerDNS',
  met: 'PowerDNS 4.7',
  settleSeconds: 2,
  requires: [['PDNS_API_URL', 'PDNS_API_KEY']],
  variables: [
    {
      names: server('API_URL'),
      about: "The web server's URL; `/api/v1` may be left out",
      form: 'url',
    },
    token(server('API_KEY'), 'Its `api-key`'),
    { names: server('SERVER_NAME'), about: "The server's id in the API", default: 'localhost' },
    { names: server('API_VERSION'), about: '0 means 1', form: 'count', default: '1' },
    httpTimeout(server),
    ttl(server, 120),
    ...timing(server, 120, 2),
  ],
};
