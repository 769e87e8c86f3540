import type { ProviderDescription } from '../description.js';
import { httpTimeout, prefixed, rawMode, STAND_IN, timing } from '../description.js';

const endpoint = prefixed('HTTPREQ');

export const httpreq: ProviderDescription = {
  title: 'An HTTP endpoint',
  met: STAND_IN,
  settleSeconds: 2,
  requires: [['HTTPREQ_ENDPOINT']],
  variables: [
    { names: endpoint('ENDPOINT'), about: 'The URL above `/present` and `/cleanup`', form: 'url' },
    rawMode(endpoint),
    { names: endpoint('USERNAME'), about: 'The user, for basic authentication' },
    { names: endpoint('PASSWORD'), about: 'The password', secret: true },
    httpTimeout(endpoint),
    ...timing(endpoint, 60, 2),
  ],
};
