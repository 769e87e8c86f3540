import type { ProviderDescription } from '../description.js';
import { httpTimeout, prefixed, STAND_IN, timing, token, ttl } from '../description.js';

const name = prefixed('OVH');

export const ovh: ProviderDescription = {
  title: 'OVH',
  met: STAND_IN,
  minTtl: 60,
  lowerTtl: { accepts: (ttl) => ttl === 0, about: "0 is the zone's default" },
  settleSeconds: 20,
  requires: [
    ['OVH_APPLICATION_KEY', 'OVH_APPLICATION_SECRET', 'OVH_CONSUMER_KEY'],
    ['OVH_CLIENT_ID', 'OVH_CLIENT_SECRET'],
    ['OVH_ACCESS_TOKEN'],
  ],
  variables: [
    {
      names: name('ENDPOINT'),
      about: "`ovh-eu`, `ovh-ca`, `ovh-us`, a Kimsufi or So you Start name, or the API's URL",
      default: 'ovh-eu',
    },
    { names: name('APPLICATION_KEY'), about: "The application's key", form: 'header' },
    token(name('APPLICATION_SECRET'), 'Its secret'),
    token(name('CONSUMER_KEY'), 'Its consumer key'),
    { names: name('CLIENT_ID'), about: 'An OAuth2 client', form: 'header' },
    token(name('CLIENT_SECRET'), 'Its secret'),
    {
      names: name('TOKEN_URL'),
      about: "Where the client signs in, if not at the endpoint's usual address",
      form: 'url',
    },
    token(name('ACCESS_TOKEN'), 'A token that is sent as it is'),
    httpTimeout(name, 180),
    ttl(name, 120),
    ...timing(name, 60, 2),
  ],
};
