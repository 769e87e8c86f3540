import type { ProviderDescription } from '../description.js';
import { httpTimeout, prefixed, STAND_IN, timing } from '../description.js';

const delegate = prefixed('ACME_DNS');

export const acmeDns: ProviderDescription = {
  title: 'acme-dns',
  met: STAND_IN,
  settleSeconds: 0,
  maxValuesPerName: 2,
  ignored: {
    ACME_DNS_STORAGE_BASE_URL:
      'Save the accounts as a JSON file, and name it in ACME_DNS_STORAGE_PATH.',
  },
  requires: [['ACME_DNS_API_BASE', 'ACME_DNS_STORAGE_PATH']],
  variables: [
    { names: delegate('API_BASE'), about: "The server's URL", form: 'url' },
    { names: delegate('STORAGE_PATH'), about: "lego's JSON file of accounts" },
    { names: delegate('ALLOWLIST'), about: 'Networks that may use a new account, with commas' },
    httpTimeout(delegate),
    ...timing(delegate, 60, 2),
  ],
};
