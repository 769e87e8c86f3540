// Cloud DNS v1, from its discovery document and its list of error messages; the token exchange of
// RFC 7523; and IAM's generateAccessToken.
import { generateKeyPairSync, verify } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { json, serve } from './server.js';
import { recordSets } from './zones.js';

const failure = (code, reason, message) =>
  json(code, { error: { code, message, errors: [{ reason, message }] } });
const NOT_FOUND = failure(404, 'notFound', 'The resource does not exist.');
const ROUTE =
  /^\/dns\/v1\/projects\/dns-project\/managedZones(?:\/([^/]+)\/(rrsets|changes)(?:\/(\d+))?)?$/;
const ACCOUNTS = ['first', 'second', 'deputy', 'host'];

let keys;
const keyPair = () => (keys ??= generateKeyPairSync('rsa', { modulusLength: 2048 }));

/** A token names its account: `dummy-first`, say. */
function grant(form) {
  const [head, claims, signature] = (form.get('assertion') ?? '..').split('.');
  const { iss, scope } = JSON.parse(Buffer.from(claims, 'base64url'));
  const account = iss.split('@')[0];
  const isSigned = verify(
    'sha256',
    Buffer.from(`${head}.${claims}`),
    keyPair().publicKey,
    Buffer.from(signature, 'base64url'),
  );
  if (
    !isSigned ||
    !ACCOUNTS.includes(account) ||
    !/clouddns\.readwrite|cloud-platform/.test(scope)
  ) {
    return json(400, { error: 'invalid_grant', error_description: 'Invalid JWT Signature.' });
  }
  return json(200, { access_token: `dummy-${account}`, expires_in: 3599, token_type: 'Bearer' });
}

/** A private zone of the same name is listed first, one zone to a page. */
export async function startGcloud(bind, options) {
  const zones = [
    { name: 'inner', dnsName: 'example.test.', visibility: 'private', sets: recordSets() },
    { name: 'example', dnsName: 'example.test.', visibility: 'public', sets: recordSets(bind) },
    { name: 'other', dnsName: 'other.test.', visibility: 'public', sets: recordSets(bind) },
  ];
  const stored = (zone, name) => {
    const set = zone.sets.get(name);
    return (
      set && { kind: 'dns#resourceRecordSet', name, type: 'TXT', ttl: set.ttl, rrdatas: set.values }
    );
  };

  function listZones(query) {
    const found = zones.filter(({ dnsName }) => (query.get('dnsName') ?? dnsName) === dnsName);
    const at = Number(query.get('pageToken'));
    const managedZones = found
      .slice(at, at + 1)
      .map(({ name, dnsName, visibility }) => ({ name, dnsName, visibility }));
    return json(200, { managedZones, nextPageToken: found[at + 1] && String(at + 1) });
  }

  function change(zone, { additions = [], deletions = [] }) {
    for (const { name, ttl, rrdatas } of deletions) {
      const old = stored(zone, name);
      if (!old) return NOT_FOUND;
      if (!isDeepStrictEqual([old.ttl, old.rrdatas], [ttl, rrdatas]))
        return failure(412, 'conditionNotMet', 'Precondition not met.');
    }
    for (const { name, type, rrdatas } of additions) {
      if (!name.endsWith(zone.dnsName) || type !== 'TXT' || !rrdatas.length)
        return failure(400, 'invalid', 'Invalid value.');
      if (stored(zone, name) && !deletions.some((set) => set.name === name))
        return failure(409, 'alreadyExists', 'It exists.');
    }
    for (const { name } of deletions) zone.sets.put(name, { values: [] });
    for (const { name, ttl, rrdatas } of additions) zone.sets.put(name, { ttl, values: rrdatas });
    return json(200, { kind: 'dns#change', id: '7', status: 'pending' });
  }

  function answer({ path, query, headers, body }) {
    if (path === '/token') return grant(new URLSearchParams(body));
    if (!ACCOUNTS.some((account) => headers.authorization === `Bearer dummy-${account}`)) {
      return failure(401, 'authError', 'Invalid Credentials');
    }
    if (path === '/v1/projects/-/serviceAccounts/deputy@example.test:generateAccessToken') {
      return json(200, {
        accessToken: 'dummy-deputy',
        expireTime: new Date(Date.now() + 3_600_000),
      });
    }
    const [isKnown, zoneName, resource, id] = ROUTE.exec(path) ?? [];
    if (isKnown && !zoneName) return listZones(query);
    const zone = zones.find(({ name }) => name === zoneName);
    if (!zone) return NOT_FOUND;
    if (resource === 'rrsets')
      return json(200, { rrsets: [stored(zone, query.get('name')) ?? []].flat() });
    return id ? json(200, { id, status: 'done' }) : change(zone, JSON.parse(body));
  }

  const server = await serve(answer, options);
  const keyOf = (account, fields) =>
    JSON.stringify({
      type: 'service_account',
      project_id: 'dns-project',
      client_email: `${account}@example.test`,
      private_key: keyPair().privateKey.export({ type: 'pkcs8', format: 'pem' }),
      token_uri: `${server.url}/token`,
      ...fields,
    });
  return {
    ...server,
    zones,
    keyOf,
    credentials: {
      GCE_SERVICE_ACCOUNT: keyOf('first'),
      GCE_BASE_URL: `${server.url}/dns/v1`,
      GCE_IAM_URL: server.url,
    },
    refusedCredentials: { GCE_SERVICE_ACCOUNT: keyOf('deleted') },
  };
}
