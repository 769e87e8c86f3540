// Duck DNS's TXT record API, from its specification (duckdns.org/spec.jsp).
import { publish, serve } from './server.js';

/** The account has the domains `mine` and `spare`, in the tests' own copy of the zone. */
export async function startDuckDns(bind, options) {
  const server = await serve(({ method, path, query }) => {
    const subnames = (query.get('domains') ?? '')
      .split(',')
      .map((name) => name.replace(/\.duckdns\.org$/, ''));
    const isOurs =
      query.get('token') === 'dummy-token' &&
      subnames.every((name) => ['mine', 'spare'].includes(name));
    // Without `txt` it would be an update of the addresses.
    if (method !== 'GET' || path !== '/update' || !isOurs || !query.has('txt'))
      return { status: 200, body: 'KO' };
    const values = query.get('clear') === 'true' ? [] : [query.get('txt')];
    for (const name of subnames.flatMap((subname) => [subname, `*.${subname}`])) {
      publish(bind, `${name}.duckdns.org`, values);
    }
    return { status: 200, body: 'OK' };
  }, options);
  return {
    ...server,
    zone: 'mine.duckdns.org',
    credentials: {
      DUCKDNS_TOKEN: 'dummy-token',
      DUCKDNS_BASE_URL: server.url,
      DUCKDNS_SEQUENCE_INTERVAL: '1',
    },
    refusedCredentials: { DUCKDNS_TOKEN: 'marked-secret' },
  };
}
