// Gandi's LiveDNS, from its reference (api.gandi.net/docs/livedns) and its Go client, go-gandi.
import { json, serve } from './server.js';
import { absolute, isQuoted, recordSets, ZONES } from './zones.js';

const failure = (code, cause, message) => json(code, { code, cause, message, object: 'HTTPError' });
const NOT_FOUND = failure(404, 'Not Found', 'The resource could not be found.');

export async function startGandi(bind, options) {
  const sets = recordSets(bind);

  function answer({ method, path, headers, body }) {
    if (!headers.authorization) return failure(401, 'Unauthorized', 'No credentials.');
    // The reference lists both statuses, and users report this one for a token that is no good.
    if (!['Bearer dummy-token', 'Apikey dummy-key'].includes(headers.authorization)) {
      return failure(403, 'Forbidden', 'Access denied.');
    }
    const [, zone, relative] =
      /^\/v5\/livedns\/domains\/([^/]+)\/records\/([^/]+)\/TXT$/.exec(path) ?? [];
    if (!ZONES.includes(zone)) return NOT_FOUND;
    const name = absolute(relative, zone, '@');
    if (method === 'PUT') {
      const { rrset_values: values, rrset_ttl: ttl = 10800 } = JSON.parse(body);
      if (!values?.length || ttl < 300) return failure(400, 'Bad Request', 'Invalid record set.');
      sets.put(name, {
        ttl,
        values: values.map((value) => (isQuoted(value) ? value : `"${value}"`)),
      });
      return json(201, { message: 'DNS Record Created' });
    }
    const set = sets.get(name);
    if (!set) return NOT_FOUND;
    if (method === 'GET') {
      return json(200, {
        rrset_name: relative,
        rrset_type: 'TXT',
        rrset_ttl: set.ttl,
        rrset_values: set.values,
      });
    }
    sets.put(name, { values: [] });
    return { status: 204 };
  }

  const server = await serve(answer, options);
  return {
    ...server,
    sets,
    credentials: {
      GANDIV5_PERSONAL_ACCESS_TOKEN: 'dummy-token',
      GANDIV5_BASE_URL: `${server.url}/v5/livedns`,
    },
    refusedCredentials: { GANDIV5_PERSONAL_ACCESS_TOKEN: 'marked-secret' },
  };
}
