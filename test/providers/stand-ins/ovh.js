// OVH's /domain/zone, from its API schema (eu.api.ovh.com/1.0/domain.json), and the signature as
// OVH's own client, go-ovh, makes it.
import { createHash } from 'node:crypto';
import { json, serve } from './server.js';
import { absolute, recordList, ZONES } from './zones.js';

const failure = (status, errorCode, message) => json(status, { errorCode, message });
const NOT_FOUND = json(404, { message: 'This service does not exist' });
const shown = ({ id, zone, subDomain, value, ttl }) => ({
  id,
  zone,
  fieldType: 'TXT',
  subDomain,
  target: `"${value}"`,
  ttl,
});

/** Its clock is an hour ahead. `methods` are those that the credentials are granted. */
export async function startOvh(bind, { methods = ['GET', 'POST', 'DELETE'], ...options } = {}) {
  const records = recordList(bind, { autoPublish: false });
  const now = () => Math.floor(Date.now() / 1000) + 3600;

  function refusalOf({ method, target, headers, body }) {
    if (headers.authorization) {
      return (
        headers.authorization !== 'Bearer dummy-access' &&
        json(401, { message: 'You must login first' })
      );
    }
    if (headers['x-ovh-application'] !== 'dummy-app')
      return failure(403, 'INVALID_KEY', 'This application key is invalid');
    if (headers['x-ovh-consumer'] !== 'dummy-consumer')
      return failure(403, 'NOT_CREDENTIAL', 'This credential does not exist');
    const time = headers['x-ovh-timestamp'];
    if (!(Math.abs(time - now()) < 180)) return failure(400, 'QUERY_TIME_OUT', 'Query out of time');
    const signed = `dummy-secret+dummy-consumer+${method}+${server.url}${target}+${body}+${time}`;
    const signature = `$1$${createHash('sha1').update(signed).digest('hex')}`;
    return (
      headers['x-ovh-signature'] !== signature &&
      failure(400, 'INVALID_SIGNATURE', 'Invalid signature')
    );
  }

  function grant(form) {
    const given = ['grant_type', 'client_id', 'client_secret', 'scope'].map((name) =>
      form.get(name),
    );
    if (given.join() !== 'client_credentials,dummy-client,dummy-secret,all')
      return json(400, { error: 'invalid_client' });
    return json(200, { access_token: 'dummy-access', token_type: 'Bearer', expires_in: 3599 });
  }

  function onRecords({ method, query, body }, zone, id) {
    if (id) {
      const record = records.all.find((each) => String(each.id) === id);
      if (!record) return NOT_FOUND;
      return json(200, method === 'DELETE' && records.remove(id) ? null : shown(record));
    }
    if (method === 'GET') {
      const like = new RegExp(`^${query.get('subDomain')?.replaceAll('_', '.') || '.*'}$`);
      return json(
        200,
        records.all.filter((r) => r.zone === zone && like.test(r.subDomain)).map((r) => r.id),
      );
    }
    const { fieldType, subDomain = '', target, ttl } = JSON.parse(body);
    if (fieldType !== 'TXT' || !target) return json(400, { message: 'Invalid record' });
    return json(
      200,
      shown(
        records.add({ zone, subDomain, name: absolute(subDomain, zone, ''), value: target, ttl }),
      ),
    );
  }

  function answer(request) {
    const { method, path, body } = request;
    if (path === '/1.0/auth/time') return json(200, now());
    if (path === '/auth/oauth2/token') return grant(new URLSearchParams(body));
    const refusal = refusalOf(request);
    if (refusal) return refusal;
    if (!methods.includes(method))
      return failure(403, 'NOT_GRANTED_CALL', 'This call has not been granted');
    const [, zone, call, id] =
      /^\/1\.0\/domain\/zone\/([^/]+)\/(record|refresh)(?:\/(\d+))?$/.exec(path) ?? [];
    if (!ZONES.includes(zone)) return NOT_FOUND;
    if (call === 'record') return onRecords(request, zone, id);
    if (method !== 'POST') return NOT_FOUND;
    records.flush();
    return json(200, null);
  }

  const server = await serve(answer, options);
  return {
    ...server,
    records,
    credentials: {
      OVH_ENDPOINT: `${server.url}/1.0`,
      OVH_TOKEN_URL: `${server.url}/auth/oauth2/token`,
      OVH_APPLICATION_KEY: 'dummy-app',
      OVH_APPLICATION_SECRET: 'dummy-secret',
      OVH_CONSUMER_KEY: 'dummy-consumer',
    },
    refusedCredentials: { OVH_APPLICATION_SECRET: 'marked-secret' },
  };
}
