// Porkbun's API v3, from its OpenAPI file (porkbun.com/api/json/v3/spec, 3.73).
import { json, serve } from './server.js';
import { absolute, recordList, ZONES } from './zones.js';

const failure = (code, message) => json(400, { status: 'ERROR', code, message });
const success = (fields) => json(200, { status: 'SUCCESS', ...fields });

export async function startPorkbun(bind, options) {
  const records = recordList(bind);
  const at = (name) => records.all.filter((record) => record.name === name);

  function create(zone, { name = '', type, content, ttl }) {
    if (type !== 'TXT') return failure('INVALID_TYPE', 'Invalid type.');
    const full = absolute(name, zone, '');
    if (at(full).some(({ value }) => value === content))
      return failure('DUPLICATE_RECORD', 'It exists.');
    return success({ id: records.add({ name: full, value: content, ttl }).id });
  }

  function answer({ method, path, body }) {
    const [, call, zone, ...rest] = /^\/api\/json\/v3\/dns(.*)/.exec(path)?.[1].split('/') ?? [];
    if (method !== 'POST') return failure('METHOD_NOT_ALLOWED', 'Use POST.');
    const { apikey, secretapikey, ...fields } = JSON.parse(body);
    if (apikey !== 'pk1_dummy' || secretapikey !== 'sk1_dummy') {
      return failure('INVALID_API_KEYS_001', 'Invalid API key. (001)');
    }
    if (!ZONES.includes(zone)) return failure('INVALID_DOMAIN', 'Invalid domain.');
    if (call === 'create') return create(zone, fields);
    if (call === 'delete') {
      return records.remove(rest[0])
        ? success()
        : failure('INVALID_RECORD_ID', 'Invalid record ID.');
    }
    if (call !== 'retrieveByNameType' || rest[0] !== 'TXT') return { status: 404, body: '<html>' };
    const found = at(absolute(rest[1] ?? '', zone, '')).map(({ id, name, value, ttl }) => {
      return { id: String(id), name, type: 'TXT', content: value, ttl: String(ttl), prio: null };
    });
    return success({ cloudflare: 'enabled', records: found });
  }

  const server = await serve(answer, options);
  return {
    ...server,
    records,
    credentials: {
      PORKBUN_API_KEY: 'pk1_dummy',
      PORKBUN_SECRET_API_KEY: 'sk1_dummy',
      PORKBUN_BASE_URL: `${server.url}/api/json/v3`,
    },
    refusedCredentials: { PORKBUN_SECRET_API_KEY: 'marked-secret' },
  };
}
