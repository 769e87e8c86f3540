// deSEC's record sets, from its manual (docs/dns/rrsets.rst in github.com/desec-io/desec-stack).
import { json, serve } from './server.js';
import { absolute, isQuoted, recordSets, ZONES } from './zones.js';

const NOT_FOUND = json(404, { detail: 'Not found.' });

function faultsOf({ subname, type, ttl, records }) {
  if (subname === undefined || subname === '@') return { subname: ['Invalid.'] };
  if (type !== 'TXT' || !records?.every(isQuoted)) return { records: ['Invalid.'] };
  return ttl >= 3600 ? {} : { ttl: ['Ensure this value is greater than or equal to 3600.'] };
}

export async function startDesec(bind, options) {
  const sets = recordSets(bind);

  function putAll(zone, items) {
    const faults = items.map(faultsOf);
    if (faults.some((fault) => Object.keys(fault).length > 0)) return json(400, faults);
    for (const { subname, ttl, records } of items)
      sets.put(absolute(subname, zone, ''), { ttl, values: records });
    return json(
      200,
      items.filter(({ records }) => records.length > 0),
    );
  }

  function answer({ method, path, headers, body }) {
    if (headers.authorization !== 'Token dummy-token')
      return json(401, { detail: 'Invalid token.' });
    const [, zone, subname] =
      /^\/api\/v1\/domains\/([^/]+)\/rrsets\/(?:([^/]+)\/TXT\/)?$/.exec(path) ?? [];
    if (!ZONES.includes(zone)) return NOT_FOUND;
    if (method === 'PUT' && !subname) return putAll(zone, JSON.parse(body));
    const set = method === 'GET' && sets.get(absolute(subname, zone, '@'));
    return set
      ? json(200, { domain: zone, subname, type: 'TXT', ttl: set.ttl, records: set.values })
      : NOT_FOUND;
  }

  const server = await serve(answer, options);
  return {
    ...server,
    sets,
    credentials: { DESEC_TOKEN: 'dummy-token', DESEC_BASE_URL: `${server.url}/api/v1` },
    refusedCredentials: { DESEC_TOKEN: 'marked-secret' },
  };
}
