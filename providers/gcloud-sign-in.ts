import { GoogleAuth, Impersonated } from 'google-auth-library';
import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { readFileLimited } from '../src/system/files.js';
import { parseJson, unreadableReply } from './api.js';
import { signIn, type Send } from './kit/sign-in.js';
import type { Variables } from './variables.js';

const KEY = 'GCE_SERVICE_ACCOUNT';
const KEY_PATH = 'GOOGLE_APPLICATION_CREDENTIALS';
const DNS_SCOPE = 'https://www.googleapis.com/auth/ndev.clouddns.readwrite';
const CLOUD_SCOPE = 'https://www.googleapis.com/auth/cloud-platform';
const TOKEN_URL = 'https://oauth2.googleapis.com/token';

const KeyFile = v.looseObject({
  type: v.string(),
  project_id: v.optional(v.string()),
  token_uri: v.optional(v.pipe(v.string(), v.url())),
});

/** Undefined if the host's own identity is to be used. */
async function readKey(variables: Variables, source: string | undefined) {
  if (source === undefined) return undefined;
  const given = variables.need(source);
  const text = source === KEY ? Buffer.from(given) : await readFileLimited(given, 2 ** 20, source);
  const key = parseJson(text);
  if (v.is(KeyFile, key)) return key;
  const message = `${variables.where(source)} is not a Google credentials file`;
  throw new CertkeepError('credentials-invalid', message, {
    hint: `Name the JSON key of a service account in ${KEY}_FILE.`,
  });
}

/** The library has the token's address built in, where Google's others take it from the key. */
function fetchThrough(send: Send, tokenUrl = TOKEN_URL): typeof fetch {
  return async (input, init) => {
    const request = new Request(input, init);
    const headers: Record<string, string> = {};
    request.headers.forEach((value, name) => (headers[name] = value));
    const url = request.url === TOKEN_URL ? tokenUrl : request.url;
    const body = request.body ? await request.text() : undefined;
    const reply = await send({ url, method: request.method, headers, body });
    return new Response(reply.body.toString(), { headers: { 'content-type': 'application/json' } });
  };
}

/** With a key, the library looks at neither the process's environment nor the metadata server. */
export async function signInToGoogle(variables: Variables) {
  const source = variables.nearest(KEY, KEY_PATH);
  const first = await readKey(variables, source);
  const projectId = variables.get('GCE_PROJECT') ?? first?.project_id;
  if (first && !projectId) variables.need('GCE_PROJECT');
  const targetPrincipal = variables.get('GCE_IMPERSONATE_SERVICE_ACCOUNT');
  const hint = source
    ? `Check ${variables.where(source)}, and that its account may change the zone's records.`
    : `Check this host's service account, or set ${variables.where(`${KEY}_FILE`)}.`;

  const session = signIn({ service: 'Google', hint, variables }, async (send) => {
    const credentials = await readKey(variables, source);
    const fetchImplementation = fetchThrough(send, credentials?.token_uri);
    const auth = new GoogleAuth({
      credentials,
      projectId,
      scopes: [targetPrincipal ? CLOUD_SCOPE : DNS_SCOPE],
      clientOptions: { transporterOptions: { fetchImplementation } },
    });
    const sourceClient = await auth.getClient();
    const endpoint = variables.need('GCE_IAM_URL').replace(/\/+$/, '');
    const client = targetPrincipal
      ? new Impersonated({ sourceClient, targetPrincipal, targetScopes: [DNS_SCOPE], endpoint })
      : sourceClient;
    const { token } = await client.getAccessToken();
    if (!token) throw unreadableReply('Google');
    return { token, project: projectId ?? (await auth.getProjectId()) };
  });
  return { hint, session };
}
