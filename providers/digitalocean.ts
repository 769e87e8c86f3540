import * as v from 'valibot';
import type { HttpResponse } from '../src/system/http.js';
import { SECOND } from '../src/system/time.js';
import { noSuchZone } from './api.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { recordsById, type Place } from './kit/records.js';
import { allPages, NoContent, openRestApi } from './kit/rest.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

const Entry = v.object({ id: v.number(), name: v.string(), data: v.string() });
const Page = v.object({
  domain_records: v.array(Entry),
  links: v.nullish(v.object({ pages: v.nullish(v.object({ next: v.nullish(v.string()) })) })),
});

/** Only the limit per minute comes with `Retry-After`. The hourly one names a Unix time. */
function retryAfter({ status, headers }: HttpResponse): string | undefined {
  const reset = Number(headers['ratelimit-reset']);
  return status === 429 && reset > 0 ? new Date(reset * SECOND).toUTCString() : undefined;
}

export default function digitalocean(context: BuiltInContext): DnsProvider {
  const variables = readVariables('digitalocean', context.credentials);
  const hint = `Check that ${variables.where('DO_AUTH_TOKEN')} is valid, and may create, read and delete in this domain.`;
  const api = openRestApi(
    {
      service: 'DigitalOcean',
      base: variables.need('DO_API_URL'),
      timeoutSeconds: variables.number('DO_HTTP_TIMEOUT'),
      hint,
      authorize: () => ({ authorization: `Bearer ${variables.need('DO_AUTH_TOKEN')}` }),
      retryAfter,
    },
    variables,
    gateFor(context, variables),
  );
  const recordsOf = ({ zone }: Place) => ({
    path: `v2/domains/${zone}/records`,
    on: { 404: noSuchZone('DigitalOcean', zone, hint) },
  });

  const records = recordsById({
    // The filter takes the whole name, and a record has the relative one.
    list: (place) =>
      allPages(1, async (page) => {
        const query = { type: 'TXT', name: place.name, per_page: 200, page };
        const found = await api.call({ ...recordsOf(place), query, reply: Page }, place.signal);
        const items = (found?.domain_records ?? [])
          .filter(({ name }) => name === (place.relative || '@'))
          .map(({ id, data }) => ({ id: String(id), value: data }));
        return { items, next: found?.links?.pages?.next ? page + 1 : undefined };
      }),
    create(place, data) {
      const ttl = variables.number('DO_TTL');
      const body = { type: 'TXT', name: place.relative || '@', data, ttl };
      const reply = v.object({ domain_record: Entry });
      return api.call({ ...recordsOf(place), method: 'POST', body, reply }, place.signal);
    },
    delete(place, id) {
      const path = `${recordsOf(place).path}/${id}`;
      return api.call(
        { method: 'DELETE', path, reply: NoContent, on: { 404: null } },
        place.signal,
      );
    },
  });
  return { ...variables.timing, ...records, close: api.close };
}
