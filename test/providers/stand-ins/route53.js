// Route 53's REST API of 2013-04-01 and STS's role calls, as the AWS SDK's models describe them.
import { isSignedWith, keyIdOf } from './aws-signature.js';
import { publish, serve } from './server.js';

export const ROLE = 'arn:aws:iam::000000000000:role/dns';

const tags = (fields) =>
  Object.entries(fields)
    .flatMap(([name, value]) => [value].flat().map((item) => [name, item]))
    .filter(([, item]) => item !== undefined)
    .map(([name, item]) => `<${name}>${typeof item === 'object' ? tags(item) : item}</${name}>`)
    .join('');
export const xml = (status, fields) => ({
  status,
  headers: { 'content-type': 'text/xml' },
  body: `<?xml version="1.0"?>\n${tags(fields)}`,
});
export const failure = (status, Code, Message) =>
  xml(status, { ErrorResponse: { Error: { Type: 'Sender', Code, Message }, RequestId: 'r' } });
const all = (text, name) =>
  [...text.matchAll(new RegExp(`<${name}>(.*?)</${name}>`, 'gs'))].map((match) => match[1]);
const orderOf = (name) => name.split('.').reverse().join('.');
const byName = (a, b) => (orderOf(a.name) < orderOf(b.name) ? -1 : Number(a.name !== b.name));

function listZones(zones, query) {
  const from = { name: query.get('dnsname') ?? '' };
  const rest = zones.toSorted(byName).filter((zone) => byName(zone, from) >= 0);
  const start = Math.max(
    rest.findIndex((zone) => zone.id === query.get('hostedzoneid')),
    0,
  );
  const size = Math.min(Number(query.get('maxitems') ?? 100), 100);
  const HostedZone = rest.slice(start, start + size).map((zone) => ({
    Id: `/hostedzone/${zone.id}`,
    Name: zone.name,
    CallerReference: zone.id,
    Config: { PrivateZone: zone.private ?? false },
  }));
  const next = rest[start + size];
  const paging = {
    IsTruncated: Boolean(next),
    NextDNSName: next?.name,
    NextHostedZoneId: next?.id,
  };
  return xml(200, { ListHostedZonesByNameResponse: { HostedZones: { HostedZone }, ...paging } });
}

function listSets(zone, query) {
  const from = { name: query.get('name') ?? '' };
  const rest = [...zone.sets.values()].sort(byName).filter((set) => byName(set, from) >= 0);
  const size = Number(query.get('maxitems') ?? 300);
  const ResourceRecordSet = rest.slice(0, size).map(({ name, ttl, values }) => ({
    Name: name,
    Type: 'TXT',
    TTL: ttl,
    ResourceRecords: { ResourceRecord: values.map((Value) => ({ Value })) },
  }));
  const listing = { ResourceRecordSets: { ResourceRecordSet }, IsTruncated: rest.length > size };
  return xml(200, { ListResourceRecordSetsResponse: listing });
}

/** Applies one change to `sets`, or says why not. */
function applyChange(sets, change) {
  const [[action], [name], [ttl]] = ['Action', 'Name', 'TTL'].map((tag) => all(change, tag));
  const values = all(change, 'Value').map((value) => value.replaceAll('&quot;', '"'));
  const old = sets.get(name);
  const tried = `Tried to ${action.toLowerCase()} resource record set [name='${name}', type='TXT']`;
  if (!values.every((value) => /^".*"$/.test(value))) return 'InvalidCharacterString';
  if (new Set(values).size < values.length) return 'Duplicate Resource Record';
  if (action === 'CREATE' && old) return `${tried} but it already exists`;
  if (action === 'DELETE') {
    if (!old) return `${tried} but it was not found`;
    const same = old.ttl === Number(ttl) && `${old.values.toSorted()}` === `${values.toSorted()}`;
    if (!same) return `${tried} but the values provided do not match the current values`;
    sets.delete(name);
  } else sets.set(name, { name, ttl: Number(ttl), values });
}

function assumeRole(keys, form) {
  const action = form.get('Action');
  const proof = form.get(action === 'AssumeRole' ? 'ExternalId' : 'WebIdentityToken');
  if (form.get('RoleArn') !== ROLE || proof !== 'dummy-proof') {
    return failure(403, 'AccessDenied', 'User is not authorized to perform: sts:AssumeRole');
  }
  keys.ASIAROLE = { secret: 'dummy-role-secret', token: 'dummy-role-token' };
  const Credentials = {
    AccessKeyId: 'ASIAROLE',
    SecretAccessKey: keys.ASIAROLE.secret,
    SessionToken: keys.ASIAROLE.token,
    Expiration: new Date(Date.now() + 3_600_000).toISOString(),
  };
  return xml(200, { [`${action}Response`]: { [`${action}Result`]: { Credentials } } });
}

function refusalOf(keys, request) {
  const key = keys[keyIdOf(request)];
  if (!key || key.token !== request.headers['x-amz-security-token']) {
    return failure(403, 'InvalidClientTokenId', 'The security token in the request is invalid.');
  }
  if (isSignedWith(key.secret, request)) return undefined;
  return failure(403, 'SignatureDoesNotMatch', 'The request signature does not match.');
}

/**
 * Changes to public zones reach BIND. Each is PENDING for its first `pendingPolls` polls. `actions`
 * is a policy's condition on route53:ChangeResourceRecordSetsActions.
 */
export async function startRoute53(bind, { pendingPolls = 0, actions, ...options } = {}) {
  const keys = { AKIAFIRST: { secret: 'dummy-secret' }, AKIASECOND: { secret: 'dummy-second' } };
  const zones = [
    { id: 'ZPRIVATE', name: 'example.test.', private: true, sets: new Map() },
    { id: 'ZPUBLIC', name: 'example.test.', sets: new Map() },
    { id: 'ZOTHER', name: 'other.test.', sets: new Map() },
  ];
  const pending = [];
  const changeInfo = (id, Status) => ({
    ChangeInfo: { Id: `/change/C${id}`, Status, SubmittedAt: new Date().toISOString() },
  });

  function change(zone, body) {
    if (actions && all(body, 'Action').some((action) => !actions.includes(action))) {
      return failure(
        403,
        'AccessDenied',
        'User is not authorized to perform: route53:ChangeResourceRecordSets',
      );
    }
    const sets = new Map(zone.sets);
    const faults = all(body, 'Change').flatMap((item) => applyChange(sets, item) ?? []);
    if (all(body, 'Value').length > 1000) faults.push('Number of records limit of 1000 exceeded.');
    if (faults.length > 0) return failure(400, 'InvalidChangeBatch', `[${faults.join(', ')}]`);
    zone.sets = sets;
    for (const name of new Set(zone.private ? [] : all(body, 'Name'))) {
      publish(bind, name, sets.get(name)?.values ?? []);
    }
    const id = pending.push(pendingPolls) - 1;
    return xml(200, { ChangeResourceRecordSetsResponse: changeInfo(id, 'PENDING') });
  }

  function answer(request) {
    const { method, path, query, body } = request;
    const form = new URLSearchParams(path === '/' ? body : '');
    const refusal = form.has('WebIdentityToken') ? undefined : refusalOf(keys, request);
    if (refusal) return refusal;
    if (path === '/') return assumeRole(keys, form);
    const [, , resource, id] = path.split('/');
    if (resource === 'hostedzonesbyname') return listZones(zones, query);
    if (resource === 'change') {
      const status = pending[id.slice(1)]-- > 0 ? 'PENDING' : 'INSYNC';
      return xml(200, { GetChangeResponse: changeInfo(id.slice(1), status) });
    }
    const zone = zones.find((candidate) => candidate.id === id);
    if (!zone) return failure(404, 'NoSuchHostedZone', `No hosted zone found with ID: ${id}`);
    return method === 'POST' ? change(zone, body) : listSets(zone, query);
  }

  const server = await serve(answer, options);
  return {
    ...server,
    zones,
    credentials: {
      AWS_ACCESS_KEY_ID: 'AKIAFIRST',
      AWS_SECRET_ACCESS_KEY: 'dummy-secret',
      AWS_ENDPOINT_URL_ROUTE_53: server.url,
      AWS_ENDPOINT_URL_STS: server.url,
    },
    refusedCredentials: { AWS_SECRET_ACCESS_KEY: 'marked-secret' },
  };
}
