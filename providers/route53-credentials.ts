import type { Route53ClientConfig } from '@aws-sdk/client-route-53';
import { fromIni } from '@aws-sdk/credential-provider-ini';
import { defaultProvider } from '@aws-sdk/credential-provider-node';
import { fromTokenFile } from '@aws-sdk/credential-provider-web-identity';
import { getDefaultRoleAssumer } from '@aws-sdk/nested-clients/sts';
import { parseKnownFiles } from '@smithy/core/config';
import type { Variables } from './variables.js';

type Source = NonNullable<Route53ClientConfig['credentials']>;
export type ClientSettings = Pick<Route53ClientConfig, 'region' | 'requestHandler' | 'maxAttempts'>;

export interface AwsIdentity {
  credentials: Source;
  /** What to check when AWS refuses them. */
  origin: string;
}

const KEYS = ['AWS_SECRET_ACCESS_KEY', 'AWS_ACCESS_KEY_ID'];
const PROFILE = ['AWS_PROFILE', 'AWS_SHARED_CREDENTIALS_FILE', 'AWS_CONFIG_FILE'];
const TOKEN_FILE = 'AWS_WEB_IDENTITY_TOKEN_FILE';

function sharedFiles(variables: Variables) {
  const [profile, filepath, configFilepath] = PROFILE.map((name) => variables.get(name));
  return { profile, filepath, configFilepath, ignoreCache: true };
}

/** The profile's entries in the shared files, as they are now. */
export async function readProfile(
  variables: Variables,
): Promise<Record<string, string | undefined>> {
  const files = sharedFiles(variables);
  return (await parseKnownFiles(files))[files.profile ?? 'default'] ?? {};
}

function fromKeys(variables: Variables): AwsIdentity {
  const tokenIsStray =
    variables.isOwn('AWS_SECRET_ACCESS_KEY') && !variables.isOwn('AWS_SESSION_TOKEN');
  return {
    credentials: {
      accessKeyId: variables.need('AWS_ACCESS_KEY_ID'),
      secretAccessKey: variables.need('AWS_SECRET_ACCESS_KEY'),
      sessionToken: tokenIsStray ? undefined : variables.get('AWS_SESSION_TOKEN'),
    },
    origin: `AWS_ACCESS_KEY_ID and ${variables.where('AWS_SECRET_ACCESS_KEY')}`,
  };
}

/**
 * The SDK's own chain starts with process.env, so it is used only when the certificate's files name
 * no identity. What they do name never falls back to another.
 */
function baseIdentity(variables: Variables, sts: ClientSettings): AwsIdentity {
  if (KEYS.some((name) => variables.isOwn(name))) return fromKeys(variables);
  if (variables.isOwn(TOKEN_FILE)) {
    const credentials = fromTokenFile({
      webIdentityTokenFile: variables.need(TOKEN_FILE),
      roleArn: variables.need('AWS_ROLE_ARN'),
      clientConfig: sts,
    });
    return { credentials, origin: `AWS_ROLE_ARN and ${variables.where(TOKEN_FILE)}` };
  }
  const shared = { ...sharedFiles(variables), clientConfig: sts };
  const named = PROFILE.find((name) => variables.isOwn(name));
  if (named) {
    return { credentials: fromIni(shared), origin: variables.where(named) };
  }
  if (KEYS.some((name) => variables.get(name))) return fromKeys(variables);
  return {
    credentials: defaultProvider(shared),
    origin: `this host's AWS role or profile, or set AWS_ACCESS_KEY_ID and ${variables.where('AWS_SECRET_ACCESS_KEY')}`,
  };
}

export function identityOf(variables: Variables, settings: ClientSettings): AwsIdentity {
  const sts = { ...settings, endpoint: variables.get('AWS_ENDPOINT_URL_STS') };
  const base = baseIdentity(variables, sts);
  const RoleArn = variables.get('AWS_ASSUME_ROLE_ARN');
  if (RoleArn === undefined) return base;
  const assume = getDefaultRoleAssumer(sts);
  const role = {
    RoleArn,
    RoleSessionName: 'certkeep',
    ExternalId: variables.get('AWS_EXTERNAL_ID'),
  };
  const source = base.credentials;
  return {
    credentials: async () => assume(typeof source === 'function' ? await source() : source, role),
    origin: `${variables.where('AWS_ASSUME_ROLE_ARN')}, AWS_EXTERNAL_ID, and ${base.origin}`,
  };
}
