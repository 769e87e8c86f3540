// Azure DNS 2018-05-01 from its OpenAPI file (github.com/Azure/azure-rest-api-specs), Private DNS and
// the Resource Graph from Microsoft's generated clients, and the client credentials grant.
import { randomUUID } from 'node:crypto';
import { json, serve } from './server.js';
import { absolute, recordSets, ZONES } from './zones.js';

const failure = (status, code) => json(status, { error: { code, message: `${code}.` } });
const ROUTE =
  /^\/subscriptions\/sub\/resourceGroups\/dns\/providers\/Microsoft\.Network\/(\w+)\/([^/]+)\/TXT\/([^/]+)$/;
const KINDS = {
  dnsZones: { version: '2018-05-01', ttl: 'TTL', txt: 'TXTRecords' },
  privateDnsZones: { version: '2020-06-01', ttl: 'ttl', txt: 'txtRecords' },
};

/** An assertion is `dummy-proof`, or a JWT that names a certificate. A token names its client. */
function grant(form) {
  const assertion = form.get('client_assertion') ?? '';
  const isProved =
    form.get('client_secret') === `dummy-${form.get('client_id')}` ||
    assertion === 'dummy-proof' ||
    Buffer.from(assertion.split('.')[0], 'base64url').includes('x5t');
  if (
    !isProved ||
    form.get('grant_type') !== 'client_credentials' ||
    !form.get('scope').includes('/.default')
  ) {
    return json(401, {
      error: 'invalid_client',
      error_description: 'AADSTS7000215: Invalid client secret.',
    });
  }
  return json(200, {
    token_type: 'Bearer',
    expires_in: 3599,
    access_token: `dummy-for-${form.get('client_id')}`,
  });
}

function discovery(host) {
  const at = `https://${host}/tenant`;
  return json(200, {
    issuer: `${at}/v2.0`,
    authorization_endpoint: `${at}/oauth2/v2.0/authorize`,
    token_endpoint: `${at}/oauth2/v2.0/token`,
    jwks_uri: `${at}/discovery/v2.0/keys`,
  });
}

export async function startAzure(bind, options) {
  const sets = { dnsZones: recordSets(bind), privateDnsZones: recordSets() };
  const resources = Object.keys(KINDS).flatMap((kind) =>
    ZONES.map((name) => ({
      type: `microsoft.network/${kind}`,
      name,
      subscriptionId: 'sub',
      resourceGroup: 'dns',
    })),
  );

  function search({ query }) {
    const conditions = [...query.matchAll(/\| where (\w+) =~ "(.*?)"/g)];
    const data = resources.filter((row) =>
      conditions.every(([, column, value]) => row[column].toLowerCase() === value.toLowerCase()),
    );
    return json(200, {
      totalRecords: data.length,
      count: data.length,
      resultTruncated: 'false',
      data,
    });
  }

  function onSet({ method, headers, body }, kind, name) {
    const old = sets[kind].get(name);
    const shown = ({ etag, properties }) => ({
      etag,
      properties: { ...properties, fqdn: `${name}.` },
    });
    if (method === 'GET') return old ? json(200, shown(old)) : failure(404, 'NotFound');
    if (method === 'DELETE' && !old) return { status: 204 };
    if (headers['if-none-match'] === '*' && old) return failure(412, 'PreconditionFailed');
    if (headers['if-match'] && headers['if-match'] !== old?.etag)
      return failure(412, 'PreconditionFailed');
    if (method === 'DELETE') {
      sets[kind].put(name, { values: [] });
      return { status: 200 };
    }
    const { properties } = JSON.parse(body);
    const texts = properties[KINDS[kind].txt];
    if (!properties[KINDS[kind].ttl] || !texts || texts.length > 20)
      return failure(400, 'BadRequest');
    const set = {
      etag: randomUUID(),
      properties,
      values: texts.map(({ value }) => value.join('')),
    };
    sets[kind].put(name, set);
    return json(old ? 200 : 201, shown(set));
  }

  function answer(request) {
    const { path, query, headers, body } = request;
    if (path === '/tenant/v2.0/.well-known/openid-configuration') return discovery(headers.host);
    if (path === '/tenant/oauth2/v2.0/token') return grant(new URLSearchParams(body));
    if (!headers.authorization?.startsWith('Bearer dummy-for-'))
      return failure(401, 'InvalidAuthenticationToken');
    if (path === '/providers/Microsoft.ResourceGraph/resources') return search(JSON.parse(body));
    const [, kind, zone, relative] = ROUTE.exec(path) ?? [];
    if (!KINDS[kind] || !ZONES.includes(zone)) return failure(404, 'ParentResourceNotFound');
    if (query.get('api-version') !== KINDS[kind].version)
      return failure(400, 'InvalidApiVersionParameter');
    return onSet(request, kind, absolute(relative, zone, '@'));
  }

  const server = await serve(answer, options);
  return {
    ...server,
    sets,
    resources,
    credentials: {
      AZURE_TENANT_ID: 'tenant',
      AZURE_CLIENT_ID: 'first',
      AZURE_CLIENT_SECRET: 'dummy-first',
      AZURE_AUTHORITY_HOST: server.url,
      AZURE_BASE_URL: server.url,
    },
    refusedCredentials: { AZURE_CLIENT_SECRET: 'marked-secret' },
  };
}
