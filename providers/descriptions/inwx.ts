import type { ProviderDescription } from '../description.js';
import { httpTimeout, prefixed, STAND_IN, timing, ttl } from '../description.js';

const domrobot = prefixed('INWX');

export const inwx: ProviderDescription = {
  title: 'INWX',
  met: STAND_IN,
  minTtl: 300,
  settleSeconds: 10,
  requires: [['INWX_USERNAME', 'INWX_PASSWORD']],
  variables: [
    { names: domrobot('USERNAME'), about: 'The user' },
    { names: domrobot('PASSWORD'), about: 'The password', secret: true },
    {
      names: domrobot('SHARED_SECRET'),
      about: 'The two-factor secret, in base32',
      form: 'base32',
      secret: true,
    },
    { names: domrobot('SANDBOX'), about: 'Use the test system', form: 'boolean', default: 'false' },
    { names: domrobot('BASE_URL'), about: 'Another API address, without `/jsonrpc/`', form: 'url' },
    httpTimeout(domrobot),
    ttl(domrobot, 300),
    ...timing(domrobot, 360, 2),
  ],
};
