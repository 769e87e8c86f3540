import * as v from 'valibot';
import type { HttpResponse } from '../src/system/http.js';
import { isForbidden, noSuchZone } from './api.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { recordsById, type Entry, type Place, type Zone } from './kit/records.js';
import { NoContent, openRestApi } from './kit/rest.js';
import { signInToOvh } from './ovh-sign-in.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

const Stored = v.object({ id: v.number(), subDomain: v.nullish(v.string()), target: v.string() });

/** Bad credentials come as 400 or 403, and so does a call that they are not granted. */
const BAD_CREDENTIALS =
  /invalid[ _](signature|credential|key|application key)|(credential|application key) (is not valid|is invalid|does not exist)/i;

function statusOf({ status, body }: HttpResponse): number {
  return [400, 403].includes(status) && BAD_CREDENTIALS.test(body.toString()) ? 401 : status;
}

export default function ovh(context: BuiltInContext): DnsProvider {
  const variables = readVariables('ovh', context.credentials);
  const access = signInToOvh(variables);
  const timeoutSeconds = variables.number('OVH_HTTP_TIMEOUT');
  const host = { ...access, service: 'OVH', timeoutSeconds, statusOf };
  const api = openRestApi(host, variables, gateFor(context, variables));
  const inZone = ({ zone }: Zone, path: string) => ({
    path: `domain/zone/${zone}/${path}`,
    on: { 404: noSuchZone('OVH', zone, access.hint) },
  });
  const byId = (zone: Zone, id: string) => ({ ...inZone(zone, `record/${id}`), on: { 404: null } });
  /** By id. Credentials made for lego may not read, so these are all that they can remove. */
  const created = new Map<string, Entry & { name: string }>();

  async function list(place: Place): Promise<Entry[]> {
    const query = { fieldType: 'TXT', subDomain: place.relative };
    const request = { ...inZone(place, 'record'), query, reply: v.array(v.number()) };
    const entries: Entry[] = [];
    for (const id of ((await api.call(request, place.signal)) ?? []).map(String)) {
      const found = await api.call({ ...byId(place, id), reply: Stored }, place.signal);
      // The filter is a pattern, in which "_" matches any character.
      if (found && (found.subDomain ?? '') === place.relative)
        entries.push({ id, value: found.target });
    }
    return entries;
  }

  const records = recordsById({
    list: (place) =>
      list(place).catch((error: unknown) => {
        if (!isForbidden(error)) throw error;
        return [...created.values()].filter(({ name }) => name === place.name);
      }),
    async create(place, target) {
      const ttl = variables.number('OVH_TTL');
      const body = { fieldType: 'TXT', subDomain: place.relative, target, ttl };
      const request = { ...inZone(place, 'record'), method: 'POST', body, reply: Stored };
      const id = String((await api.call(request, place.signal))?.id);
      created.set(id, { id, name: place.name, value: target });
    },
    async delete(place, id) {
      await api.call({ ...byId(place, id), method: 'DELETE', reply: NoContent }, place.signal);
      created.delete(id);
    },
    publish: (zone) =>
      api.call({ ...inZone(zone, 'refresh'), method: 'POST', reply: NoContent }, zone.signal),
  });
  return { ...variables.timing, ...records, close: api.close };
}
