// Cloudflare's API v4 as the `cloudflare` package's zones and dns/records resources describe it.
import { randomBytes } from 'node:crypto';
import { json, publish, serve } from './server.js';

const newId = () => randomBytes(16).toString('hex');
const ok = (result, more) =>
  json(200, { success: true, errors: [], messages: [], result, ...more });
export const failure = (status, code, message, headers) =>
  json(
    status,
    { success: false, errors: [{ code, message }], messages: [], result: null },
    headers,
  );

function paged(items, query, usual, most) {
  const page = Number(query.get('page') ?? 1);
  const size = Math.min(Number(query.get('per_page') ?? usual), most);
  const result = items.slice((page - 1) * size, page * size);
  const totals = { total_count: items.length, total_pages: Math.ceil(items.length / size) };
  return ok(result, { result_info: { page, per_page: size, count: result.length, ...totals } });
}

const TOKENS = {
  'dummy-token': { permissions: ['zone', 'dns'] },
  'dummy-second-token': { permissions: ['zone', 'dns'] },
  'dummy-one-zone-token': { permissions: ['zone', 'dns'], only: 'example.test' },
  'dummy-read-token': { permissions: ['zone'] },
  'dummy-edit-token': { permissions: ['dns'] },
};

const MALFORMED_TOKEN = json(400, {
  success: false,
  errors: [
    {
      code: 6003,
      message: 'Invalid request headers',
      error_chain: [{ code: 6111, message: 'Invalid format for Authorization header' }],
    },
  ],
  messages: [],
  result: null,
});
const EXISTS = { 81057: 'Record already exists.', 81058: 'An identical record already exists.' };

function grantOf(headers) {
  if (headers['x-auth-key'] || headers['x-auth-email']) {
    const pair = `${headers['x-auth-email']} ${headers['x-auth-key']}`;
    if (pair === 'admin@example.test dummy-global-key') return TOKENS['dummy-token'];
    return { refusal: failure(403, 9103, 'Unknown X-Auth-Key or X-Auth-Email') };
  }
  const token = /^Bearer (.+)$/.exec(headers.authorization)?.[1];
  if (!/^[\w-]+$/.test(token ?? '')) return { refusal: MALFORMED_TOKEN };
  return TOKENS[token] ?? { refusal: failure(403, 9109, 'Invalid access token') };
}

/** The zones under test come after thirty others, so they are not on the first page. */
export async function startCloudflare(bind, { existsCode = 81058, ...options } = {}) {
  const names = [...Array(30).keys()].map((n) => `a${n}.test`).concat('example.test', 'other.test');
  const zones = names.map((name) => ({ id: newId(), name, status: 'active' }));
  const records = [];
  const sync = (name) => {
    const contents = records.filter((record) => record.name === name).map((r) => r.content);
    publish(bind, name, contents);
  };

  function create(zone, { type, name, content, ttl }) {
    if (ttl !== 1 && ttl < 60) return failure(400, 9021, 'Invalid TTL');
    const quoted = content.startsWith('"') ? content : `"${content}"`;
    if (records.some((record) => record.name === name && record.content === quoted)) {
      return failure(400, existsCode, EXISTS[existsCode]);
    }
    records.push({ id: newId(), zone_id: zone.id, type, name, content: quoted, ttl });
    sync(name);
    return ok(records.at(-1));
  }

  function remove(zone, id) {
    const index = records.findIndex((record) => record.id === id && record.zone_id === zone.id);
    if (index < 0) return failure(404, 81044, 'Record does not exist.');
    sync(records.splice(index, 1)[0].name);
    return ok({ id });
  }

  function answer({ method, path, query, headers, body }) {
    const { refusal, permissions, only } = grantOf(headers);
    if (refusal) return refusal;
    const visible = zones.filter((zone) => !only || zone.name === only);
    const name = query.get('name.exact') ?? query.get('name');
    const named = (item) => !name || item.name === name;
    if (path === '/client/v4/zones') {
      return paged(permissions.includes('zone') ? visible.filter(named) : [], query, 20, 50);
    }
    const [, zoneId, id] = /^\/client\/v4\/zones\/(\w+)\/dns_records(?:\/(\w+))?$/.exec(path) ?? [];
    if (!zoneId) return failure(404, 7003, `Could not route to ${path}`);
    const zone = visible.find((candidate) => candidate.id === zoneId);
    if (!zone || !permissions.includes('dns')) return failure(403, 10000, 'Authentication error');
    if (method === 'POST') return create(zone, JSON.parse(body));
    if (method === 'DELETE') return remove(zone, id);
    const found = records.filter((record) => record.zone_id === zone.id && named(record));
    return paged(found, query, 100, 100);
  }

  const server = await serve(answer, options);
  return {
    ...server,
    zones,
    records,
    credentials: {
      CF_DNS_API_TOKEN: 'dummy-token',
      CLOUDFLARE_BASE_URL: `${server.url}/client/v4`,
    },
    refusedCredentials: { CF_DNS_API_TOKEN: 'marked-secret' },
  };
}
