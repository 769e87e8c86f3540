// DigitalOcean's domain records, from its OpenAPI files (github.com/digitalocean/openapi).
import { json, serve } from './server.js';
import { absolute, recordList, ZONES } from './zones.js';

const failure = (status, id, message) => json(status, { id, message });
const NOT_FOUND = failure(404, 'not_found', 'The resource you requested could not be found.');
const shown = ({ id, relative, value, ttl }) => ({
  id,
  type: 'TXT',
  name: relative,
  data: value,
  ttl,
});

export async function startDigitalOcean(bind, options) {
  const records = recordList(bind);

  function list(zone, path, query) {
    const name = query.get('name');
    const all = records.all.filter(
      (record) => record.zone === zone && (!name || record.name === name),
    );
    const size = Math.min(Number(query.get('per_page') ?? 20), 200);
    const page = Number(query.get('page') ?? 1);
    const next = `${server.url}${path}?page=${page + 1}&per_page=${size}`;
    return json(200, {
      domain_records: all.slice((page - 1) * size, page * size).map(shown),
      links: page * size < all.length ? { pages: { next } } : {},
      meta: { total: all.length },
    });
  }

  function answer({ method, path, query, headers, body }) {
    if (headers.authorization !== 'Bearer dummy-token') {
      return failure(401, 'unauthorized', 'Unable to authenticate you.');
    }
    const [, zone, id] = /^\/v2\/domains\/([^/]+)\/records(?:\/(\d+))?$/.exec(path) ?? [];
    if (!ZONES.includes(zone)) return NOT_FOUND;
    if (method === 'GET') return list(zone, path, query);
    if (method === 'DELETE') return records.remove(id) ? { status: 204 } : NOT_FOUND;
    const { type, name, data, ttl } = JSON.parse(body);
    if (type !== 'TXT' || !name || ttl < 30)
      return failure(422, 'unprocessable_entity', 'Invalid.');
    const record = records.add({
      zone,
      name: absolute(name, zone, '@'),
      relative: name,
      value: data,
      ttl,
    });
    return json(201, { domain_record: shown(record) });
  }

  const server = await serve(answer, options);
  return {
    ...server,
    records,
    credentials: { DO_AUTH_TOKEN: 'dummy-token', DO_API_URL: server.url },
    refusedCredentials: { DO_AUTH_TOKEN: 'marked-secret' },
  };
}
