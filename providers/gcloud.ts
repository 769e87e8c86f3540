import * as v from 'valibot';
import { noSuchZone } from './api.js';
import { signInToGoogle } from './gcloud-sign-in.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { awaitChange, Conflict, recordSets, type SetChange, type Zone } from './kit/records.js';
import { allPages, openRestApi } from './kit/rest.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

const SERVICE = 'Google Cloud DNS';

const Zones = v.object({
  managedZones: v.optional(
    v.array(v.object({ name: v.string(), visibility: v.optional(v.string()) })),
  ),
  nextPageToken: v.optional(v.string()),
});
const Stored = v.looseObject({ ttl: v.number(), rrdatas: v.optional(v.array(v.string())) });
const Sets = v.object({ rrsets: v.optional(v.array(Stored)) });
const Change = v.object({ id: v.string(), status: v.string() });

interface RecordSet {
  values: string[];
  stored: v.InferOutput<typeof Stored>;
}

const pathOf = ({ zoneId }: Zone): string => `managedZones/${encodeURIComponent(zoneId)}`;

export default async function gcloud(context: BuiltInContext): Promise<DnsProvider> {
  const variables = readVariables('gcloud', context.credentials);
  const gate = gateFor(context, variables);
  const { hint, session } = await signInToGoogle(variables);
  const api = openRestApi(
    {
      service: SERVICE,
      base: variables.need('GCE_BASE_URL'),
      timeoutSeconds: variables.number('GCE_HTTP_TIMEOUT'),
      hint,
      prefix: async (request) =>
        `projects/${encodeURIComponent((await session(request)).project)}/`,
      authorize: async (request) => ({ authorization: `Bearer ${(await session(request)).token}` }),
      statusOf: ({ status, body }) =>
        status === 403 && /rateLimitExceeded/i.test(body.toString()) ? 429 : status,
    },
    variables,
    gate,
  );
  const namedZone = variables.get('GCE_ZONE_ID');
  const absent = (zone: string) =>
    noSuchZone(
      SERVICE,
      namedZone ?? zone,
      `Check ${variables.where('GCE_PROJECT')}, GCE_ZONE_ID and GCE_ALLOW_PRIVATE_ZONE.`,
    );

  async function findZone(zone: string, signal: AbortSignal): Promise<string> {
    const zones = await allPages('', async (pageToken) => {
      const query = { dnsName: `${zone}.`, pageToken: pageToken || undefined };
      const on = { 404: absent(zone) };
      const page = await api.call({ path: 'managedZones', query, reply: Zones, on }, signal);
      return { items: page?.managedZones ?? [], next: page?.nextPageToken };
    });
    const mayBePrivate = variables.flag('GCE_ALLOW_PRIVATE_ZONE');
    const found = zones.find(({ visibility }) => mayBePrivate || visibility !== 'private');
    if (!found) throw absent(zone);
    return found.name;
  }

  /** A change is atomic and its deletions must match exactly, so no other writer's value is lost. */
  function changeOf(changes: SetChange<RecordSet>[]) {
    const additions = changes
      .filter(({ values }) => values.length > 0)
      .map(({ name, old, values }) => {
        const ttl = old?.stored.ttl ?? variables.number('GCE_TTL');
        return { name: `${name}.`, type: 'TXT', ttl, rrdatas: values };
      });
    return { deletions: changes.flatMap(({ old }) => old?.stored ?? []), additions };
  }

  const records = recordSets<RecordSet>(
    {
      namesPerWrite: 100,
      findZone: async (zone, signal) => namedZone ?? findZone(zone, signal),
      async read(place) {
        const query = { name: `${place.name}.`, type: 'TXT' };
        const on = { 404: absent(place.zone) };
        const request = { path: `${pathOf(place)}/rrsets`, query, reply: Sets, on };
        const stored = (await api.call(request, place.signal))?.rrsets?.[0];
        return stored && { values: stored.rrdatas ?? [], stored };
      },
      async write(changes, action) {
        const [path, { signal }] = [`${pathOf(changes[0])}/changes`, changes[0]];
        const conflict = new Conflict(SERVICE);
        const on = { 404: conflict, 409: conflict, 412: conflict };
        const body = changeOf(changes);
        const change = await api.call({ method: 'POST', path, body, reply: Change, on }, signal);
        if (!change || change.status === 'done' || action === 'remove') return;
        const request = { path: `${path}/${encodeURIComponent(change.id)}`, reply: Change };
        const isDone = async () => (await api.call(request, signal))?.status === 'done';
        await awaitChange(SERVICE, 'GCE', variables, isDone, signal);
      },
    },
    gate,
  );
  return { ...variables.timing, ...records, needsZone: namedZone === undefined, close: api.close };
}
