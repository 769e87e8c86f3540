import type { ProviderDescription } from '../description.js';
import { httpTimeout, prefixed, requestRate, STAND_IN, timing, ttl } from '../description.js';

const aws = prefixed('AWS');

export const route53: ProviderDescription = {
  title: 'Amazon Route 53',
  met: STAND_IN,
  // INSYNC says that every one of its sites has the change.
  settleSeconds: 0,
  rates: [{ requests: 5, seconds: 1 }],
  maxValuesPerName: 400,
  requires: [],
  variables: [
    { names: aws('ACCESS_KEY_ID'), about: 'An access key', form: 'header' },
    { names: aws('SECRET_ACCESS_KEY'), about: 'Its secret', secret: true },
    { names: aws('SESSION_TOKEN'), about: 'For a temporary key', form: 'header', secret: true },
    { names: aws('PROFILE'), about: 'A profile in the shared files' },
    { names: aws('SHARED_CREDENTIALS_FILE'), about: 'In place of `~/.aws/credentials`' },
    { names: aws('CONFIG_FILE'), about: 'In place of `~/.aws/config`' },
    { names: aws('WEB_IDENTITY_TOKEN_FILE'), about: 'An OIDC token to trade for `AWS_ROLE_ARN`' },
    { names: aws('ROLE_ARN'), about: 'The role for that token' },
    { names: aws('ASSUME_ROLE_ARN'), about: 'A role to assume with the credentials found' },
    { names: aws('EXTERNAL_ID'), about: "That role's external id", secret: true },
    {
      names: ['AWS_REGION', 'AWS_DEFAULT_REGION'],
      about: "Chooses the partition and the STS endpoint; else the profile's, or `us-east-1`",
    },
    {
      names: aws('SDK_LOAD_CONFIG'),
      about: 'Not needed: the config file is always read',
      sameAccount: true,
    },
    {
      names: aws('HOSTED_ZONE_ID'),
      about: 'The hosted zone, in place of a search by name',
      sameAccount: true,
    },
    {
      names: aws('PRIVATE_ZONE'),
      about: 'Use the private zone',
      sameAccount: true,
      form: 'boolean',
      default: 'false',
    },
    {
      names: aws('WAIT_FOR_RECORD_SETS_CHANGED'),
      about: 'Wait until the change is INSYNC',
      sameAccount: true,
      form: 'boolean',
      default: 'true',
    },
    { names: aws('MAX_RETRIES'), about: 'Retries of one request', form: 'count', default: '5' },
    { names: ['AWS_ENDPOINT_URL_ROUTE_53', 'AWS_ENDPOINT_URL'], about: 'Another API', form: 'url' },
    { names: ['AWS_ENDPOINT_URL_STS', 'AWS_ENDPOINT_URL'], about: 'Another STS', form: 'url' },
    httpTimeout(aws),
    requestRate(aws),
    ttl(aws, 10),
    ...timing(aws, 120, 4),
  ],
  processOnly: [
    'AWS_EC2_METADATA_DISABLED',
    'AWS_EC2_METADATA_SERVICE_ENDPOINT',
    'AWS_CONTAINER_CREDENTIALS_RELATIVE_URI',
    'AWS_CONTAINER_CREDENTIALS_FULL_URI',
  ],
};
