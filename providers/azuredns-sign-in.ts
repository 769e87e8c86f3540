import { createHttpHeaders, type HttpClient } from '@azure/core-rest-pipeline';
import * as identity from '@azure/identity';
import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { readFileLimited } from '../src/system/files.js';
import { SECOND } from '../src/system/time.js';
import { parseJson, unreadableReply } from './api.js';
import type { RestHost } from './kit/rest.js';
import { signIn, within, type Send } from './kit/sign-in.js';
import type { Variables } from './variables.js';

const PUBLIC = { login: 'https://login.microsoftonline.com', api: 'https://management.azure.com' };
const CLOUDS: Record<string, typeof PUBLIC> = {
  usgovernment: {
    login: 'https://login.microsoftonline.us',
    api: 'https://management.usgovcloudapi.net',
  },
  china: { login: 'https://login.chinacloudapi.cn', api: 'https://management.chinacloudapi.cn' },
};

const SECRET = 'AZURE_CLIENT_SECRET';
const CERTIFICATE = 'AZURE_CLIENT_CERTIFICATE_PATH';
const FEDERATED = 'AZURE_FEDERATED_TOKEN_FILE';
const OIDC = 'AZURE_OIDC_TOKEN';
const OIDC_PATH = 'AZURE_OIDC_TOKEN_FILE_PATH';
const OIDC_URL = 'AZURE_OIDC_REQUEST_URL';
const PIPELINE = 'AZURE_SYSTEM_ACCESS_TOKEN';

/** For each AZURE_AUTH_METHOD, the variables that can prove an application's identity. */
const PROOFS: Record<string, string[]> = {
  '': [SECRET, CERTIFICATE, FEDERATED],
  env: [SECRET, CERTIFICATE],
  wli: [FEDERATED],
  oidc: [OIDC, OIDC_PATH, OIDC_URL],
  pipeline: [PIPELINE],
};
const GOES_WITH: Record<string, string[]> = {
  [OIDC_URL]: ['AZURE_OIDC_REQUEST_TOKEN'],
  [PIPELINE]: ['AZURE_SERVICE_CONNECTION_ID'],
};

/** Undefined if the host's own identity is to be used. */
function proofFor(method: string, variables: Variables): string | undefined {
  const candidates = PROOFS[method] ?? [];
  const proof = variables.nearest(...candidates) ?? (method ? candidates[0] : undefined);
  if (proof === undefined) return undefined;
  for (const name of ['AZURE_TENANT_ID', 'AZURE_CLIENT_ID', proof, ...(GOES_WITH[proof] ?? [])]) {
    variables.need(name);
  }
  return proof;
}

/** Sends the library's requests through our client, for its proxy settings, deadline and errors. */
function optionsFor(login: string, isKnownCloud: boolean, send: Send) {
  // The library insists on this scheme, where every other address here may be a local gateway's.
  const authorityHost = login.replace(/^http:/i, 'https:');
  const httpClient: HttpClient = {
    async sendRequest(request) {
      const { status, body } = await send({
        url: request.url.replace(authorityHost, () => login),
        method: request.method,
        headers: { ...request.headers.toJSON(), 'accept-encoding': 'identity' },
        body: typeof request.body === 'string' ? request.body : undefined,
      });
      return { request, status, headers: createHttpHeaders(), bodyAsText: body.toString() };
    },
  };
  const retryOptions = { maxRetries: 0 };
  return { authorityHost, httpClient, retryOptions, disableInstanceDiscovery: !isKnownCloud };
}

async function assertionOf(proof: string, variables: Variables, send: Send): Promise<string> {
  const given = variables.need(proof);
  if (proof === OIDC) return given;
  if (proof !== OIDC_URL) return (await readFileLimited(given, 2 ** 20, proof)).toString().trim();
  const url = new URL(given);
  if (!url.searchParams.get('audience'))
    url.searchParams.set('audience', 'api://AzureADTokenExchange');
  const headers = { authorization: `Bearer ${variables.need('AZURE_OIDC_REQUEST_TOKEN')}` };
  const reply = parseJson((await send({ url, headers })).body);
  if (!v.is(v.object({ value: v.string() }), reply)) throw unreadableReply(url.host);
  return reply.value;
}

/** Never the library's default credential, which takes its secrets from the process's environment. */
function application(proof: string, variables: Variables, send: Send, options: object) {
  const ids = [variables.need('AZURE_TENANT_ID'), variables.need('AZURE_CLIENT_ID')] as const;
  const given = variables.need(proof);
  if (proof === SECRET) return new identity.ClientSecretCredential(...ids, given, options);
  if (proof === CERTIFICATE) {
    const certificatePassword = variables.get('AZURE_CLIENT_CERTIFICATE_PASSWORD');
    const sendCertificateChain = variables.flag('AZURE_CLIENT_SEND_CERTIFICATE_CHAIN');
    const file = { certificatePath: given, certificatePassword };
    return new identity.ClientCertificateCredential(...ids, file, {
      ...options,
      sendCertificateChain,
    });
  }
  if (proof === PIPELINE) {
    const connection = variables.need('AZURE_SERVICE_CONNECTION_ID');
    return new identity.AzurePipelinesCredential(...ids, connection, given, options);
  }
  const assertion = () => assertionOf(proof, variables, send);
  return new identity.ClientAssertionCredential(...ids, assertion, options);
}

/** The host's managed identity, else whoever is signed in to the Azure CLI. */
async function ambientToken(
  method: string,
  variables: Variables,
  scope: string,
  signal: AbortSignal,
) {
  const tenantId = variables.get('AZURE_TENANT_ID');
  const fromCli = () => new identity.AzureCliCredential({ tenantId }).getToken(scope);
  if (method === 'cli') return fromCli();
  const timeoutMs = variables.number('AZURE_AUTH_MSI_TIMEOUT') * SECOND;
  const options = { clientId: variables.get('AZURE_CLIENT_ID'), retryOptions: { maxRetries: 0 } };
  const abortSignal = AbortSignal.timeout(Math.ceil(timeoutMs));
  const asked = new identity.ManagedIdentityCredential(options).getToken(scope, { abortSignal });
  const managed = within(timeoutMs, "Azure's metadata service", signal, asked);
  if (method === 'msi') return managed;
  return managed.catch(async (error: unknown) => {
    signal.throwIfAborted();
    return fromCli().catch(() => {
      // A timeout here mostly means that this host is not in Azure, so it is not tried again.
      throw error instanceof CertkeepError ? new Error(error.message) : error;
    });
  });
}

export function signInToAzure(variables: Variables): Pick<RestHost, 'base' | 'hint' | 'authorize'> {
  const cloud = CLOUDS[variables.need('AZURE_ENVIRONMENT').toLowerCase()] ?? PUBLIC;
  const login = variables.get('AZURE_AUTHORITY_HOST')?.replace(/\/+$/, '') ?? cloud.login;
  const scope = `${cloud.api}/.default`;
  const method = variables.get('AZURE_AUTH_METHOD')?.toLowerCase() ?? '';
  const proof = proofFor(method, variables);
  const hint = proof
    ? `Check AZURE_TENANT_ID, AZURE_CLIENT_ID and ${variables.where(proof)}, and the application's role on the zone.`
    : `Check this host's managed identity or "az login", or set AZURE_TENANT_ID, AZURE_CLIENT_ID and ${variables.where(SECRET)}.`;
  const authorize = signIn({ service: 'Azure', hint, variables }, async (send, signal) => {
    const options = optionsFor(login, login === cloud.login, send);
    const { token } = await (proof
      ? application(proof, variables, send, options).getToken(scope)
      : ambientToken(method, variables, scope, signal));
    return { authorization: `Bearer ${token}` };
  });
  return { base: variables.get('AZURE_BASE_URL') ?? cloud.api, hint, authorize };
}
