import type { ProviderDescription } from '../description.js';
import { baseUrl, httpTimeout, prefixed, STAND_IN, timing, ttl } from '../description.js';

const name = prefixed('GCE');

export const gcloud: ProviderDescription = {
  title: 'Google Cloud DNS',
  met: STAND_IN,
  settleSeconds: 10,
  maxValuesPerName: 100,
  requires: [],
  variables: [
    {
      names: name('SERVICE_ACCOUNT'),
      about: "A service account's JSON key; usually given as `GCE_SERVICE_ACCOUNT_FILE`",
      secret: true,
    },
    {
      names: ['GOOGLE_APPLICATION_CREDENTIALS'],
      about: "The path of any of Google's credentials files",
    },
    {
      names: name('PROJECT'),
      about: "The zone's project, if not the key's or the host's",
      form: 'header',
    },
    {
      names: name('IMPERSONATE_SERVICE_ACCOUNT'),
      about: 'A service account to act as',
      form: 'header',
    },
    {
      names: name('ZONE_ID'),
      about: 'The managed zone, in place of a search by name',
      sameAccount: true,
      form: 'header',
    },
    {
      names: name('ALLOW_PRIVATE_ZONE'),
      about: 'Take a private zone too',
      sameAccount: true,
      form: 'boolean',
      default: 'false',
    },
    baseUrl(name('BASE_URL'), 'https://dns.googleapis.com/dns/v1'),
    {
      ...baseUrl(name('IAM_URL'), 'https://iamcredentials.googleapis.com'),
      about: 'The API for impersonation',
    },
    httpTimeout(name),
    ttl(name, 120),
    ...timing(name, 180, 5),
  ],
  ignored: { GCE_DEBUG: 'Run certkeep with -v.' },
};
