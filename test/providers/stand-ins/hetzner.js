// The zones of Hetzner's Cloud API, from its OpenAPI file (docs.hetzner.cloud). The file does not say
// what becomes of a value that is added twice or removed when absent, so both are rejected here.
import { json, serve } from './server.js';
import { absolute, isQuoted, recordSets, ZONES } from './zones.js';

const failure = (status, code, message) =>
  json(status, { error: { code, message, details: null } });
const NOT_FOUND = failure(404, 'not_found', 'Entity not found.');
const INVALID = failure(422, 'invalid_input', 'Invalid input.');
const ROUTE = /^\/v1\/zones\/([^/]+)\/rrsets\/([^/]+)\/TXT(?:\/actions\/(add|remove)_records)?$/;

/** An action takes effect when it is first polled, or fails then with `actionError`. */
export async function startHetzner(bind, { actionError = null, ...options } = {}) {
  const [sets, actions] = [recordSets(bind), []];

  function start(name, verb, { ttl = null, records }) {
    const old = sets.get(name);
    const values = records.map(({ value }) => value);
    if (verb === 'remove' && !old) return NOT_FOUND;
    if (values.length === 0 || values.length > 50 || !values.every(isQuoted)) return INVALID;
    if (ttl !== null && (ttl < 60 || (old?.ttl && old.ttl !== ttl))) return INVALID;
    if (values.some((value) => (old?.values.includes(value) ?? false) === (verb === 'add')))
      return INVALID;
    const id = actions.push(() => {
      const others = (sets.get(name)?.values ?? []).filter((value) => !values.includes(value));
      sets.put(name, {
        ttl: old?.ttl ?? ttl,
        values: verb === 'add' ? [...others, ...values] : others,
      });
    });
    return json(201, {
      action: { id, command: `${verb}_rrset_records`, status: 'running', error: null },
    });
  }

  function answer({ method, path, headers, body }) {
    if (headers.authorization !== 'Bearer dummy-token') {
      return failure(401, 'unauthorized', 'Unable to authenticate.');
    }
    const id = Number(/^\/v1\/actions\/(\d+)$/.exec(path)?.[1]);
    if (actions[id - 1]) {
      if (!actionError) actions[id - 1]();
      return json(200, {
        action: { id, status: actionError ? 'error' : 'success', error: actionError },
      });
    }
    const [, zone, relative, verb] = ROUTE.exec(path) ?? [];
    if (!ZONES.includes(zone) || method !== (verb ? 'POST' : 'GET')) return NOT_FOUND;
    const name = absolute(relative, zone, '@');
    if (verb) return start(name, verb, JSON.parse(body));
    const set = sets.get(name);
    if (!set) return NOT_FOUND;
    const records = set.values.map((value) => ({ value, comment: '' }));
    return json(200, {
      rrset: { id: `${relative}/TXT`, name: relative, type: 'TXT', ttl: set.ttl, records },
    });
  }

  const server = await serve(answer, options);
  return {
    ...server,
    sets,
    credentials: { HETZNER_API_TOKEN: 'dummy-token', HETZNER_BASE_URL: `${server.url}/v1` },
    refusedCredentials: { HETZNER_API_TOKEN: 'marked-secret' },
  };
}
