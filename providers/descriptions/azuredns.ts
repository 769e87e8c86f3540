import type { ProviderDescription } from '../description.js';
import {
  httpTimeout,
  prefixed,
  requestRate,
  seconds,
  STAND_IN,
  timing,
  token,
  ttl,
} from '../description.js';

const name = prefixed('AZURE');

export const azuredns: ProviderDescription = {
  title: 'Azure DNS',
  met: STAND_IN,
  minTtl: 1,
  settleSeconds: 10,
  rates: [{ requests: 200, seconds: 60 }],
  maxValuesPerName: 20,
  requires: [],
  variables: [
    {
      names: name('AUTH_METHOD'),
      about: '`env`, `wli`, `msi`, `cli`, `oidc` or `pipeline`',
      choices: ['env', 'wli', 'msi', 'cli', 'oidc', 'pipeline'],
    },
    { names: name('TENANT_ID'), about: 'The tenant', form: 'header' },
    {
      names: name('CLIENT_ID'),
      about: 'The application, or a user-assigned managed identity',
      form: 'header',
    },
    { names: name('CLIENT_SECRET'), about: "The application's secret", secret: true },
    { names: name('CLIENT_CERTIFICATE_PATH'), about: 'Its certificate and key, in one PEM file' },
    { names: name('CLIENT_CERTIFICATE_PASSWORD'), about: "That key's password", secret: true },
    {
      names: name('CLIENT_SEND_CERTIFICATE_CHAIN'),
      about: 'Send the chain too',
      form: 'boolean',
      default: 'false',
    },
    { names: name('FEDERATED_TOKEN_FILE'), about: "A workload identity's token" },
    token(name('OIDC_TOKEN'), 'For `oidc`: the token'),
    { names: name('OIDC_TOKEN_FILE_PATH'), about: 'Or its file' },
    {
      names: ['AZURE_OIDC_REQUEST_URL', 'ACTIONS_ID_TOKEN_REQUEST_URL', 'ARM_OIDC_REQUEST_URL'],
      about: 'Or where to ask for it',
      form: 'url',
    },
    token(
      ['AZURE_OIDC_REQUEST_TOKEN', 'ACTIONS_ID_TOKEN_REQUEST_TOKEN', 'ARM_OIDC_REQUEST_TOKEN'],
      'The token to ask with',
    ),
    {
      names: [
        'AZURE_SERVICE_CONNECTION_ID',
        'SERVICE_CONNECTION_ID',
        'ARM_ADO_PIPELINE_SERVICE_CONNECTION_ID',
        'ARM_OIDC_AZURE_SERVICE_CONNECTION_ID',
      ],
      about: 'For `pipeline`: the service connection',
    },
    token(
      ['AZURE_SYSTEM_ACCESS_TOKEN', 'ARM_OIDC_REQUEST_TOKEN', 'SYSTEM_ACCESSTOKEN'],
      "The job's token",
    ),
    seconds(name('AUTH_MSI_TIMEOUT'), 'Seconds to wait for a managed identity', 2),
    {
      names: name('ENVIRONMENT'),
      about: '`public`, `usgovernment` or `china`',
      choices: ['public', 'usgovernment', 'china'],
      default: 'public',
    },
    { names: name('SUBSCRIPTION_ID'), about: "The zone's subscription", form: 'header' },
    { names: name('RESOURCE_GROUP'), about: "The zone's resource group", sameAccount: true },
    {
      names: name('SERVICEDISCOVERY_FILTER'),
      about: 'A Kusto step that narrows the search for the zone',
      sameAccount: true,
    },
    { names: name('ZONE_NAME'), about: 'The zone, in place of a DNS lookup', sameAccount: true },
    {
      names: name('PRIVATE_ZONE'),
      about: 'Use a private zone',
      sameAccount: true,
      form: 'boolean',
      default: 'false',
    },
    { names: name('AUTHORITY_HOST'), about: 'Another address to sign in at', form: 'url' },
    { names: name('BASE_URL'), about: 'Another Resource Manager', form: 'url' },
    httpTimeout(name),
    requestRate(name),
    ttl(name, 60),
    ...timing(name, 120, 2),
  ],
  processOnly: ['IDENTITY_ENDPOINT', 'IMDS_ENDPOINT', 'SYSTEM_OIDCREQUESTURI'],
  ignored: {
    AZURE_USERNAME: 'Sign in as an application, with AZURE_CLIENT_SECRET or a certificate.',
    AZURE_TOKEN_CREDENTIALS: 'Choose the way to sign in with AZURE_AUTH_METHOD.',
  },
};
