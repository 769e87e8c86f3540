import * as v from 'valibot';
import { canonical, isWithin } from '../src/dns/names.js';
import { CertkeepError, printable } from '../src/system/errors.js';
import { noSuchZone } from './api.js';
import { signInToAzure } from './azuredns-sign-in.js';
import { unquote } from './batch.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { Conflict, recordSets, type Place, type RecordSetHost } from './kit/records.js';
import { NoContent, openRestApi, type RestApi } from './kit/rest.js';
import type { DnsProvider, TxtRecord } from './provider.js';
import { readVariables, type Variables } from './variables.js';

const SERVICE = 'Azure DNS';

/** Two APIs that differ in little but their spelling. */
const PUBLIC = { type: 'dnsZones', version: '2018-05-01', ttl: 'TTL', txt: 'TXTRecords' } as const;
const PRIVATE = {
  type: 'privateDnsZones',
  version: '2020-06-01',
  ttl: 'ttl',
  txt: 'txtRecords',
} as const;
type Kind = typeof PUBLIC | typeof PRIVATE;

const Texts = v.nullish(v.array(v.object({ value: v.array(v.string()) })));
const Stored = v.object({
  etag: v.string(),
  properties: v.object({
    metadata: v.optional(v.unknown()),
    TTL: v.nullish(v.number()),
    ttl: v.nullish(v.number()),
    TXTRecords: Texts,
    txtRecords: Texts,
  }),
});
const Group = v.object({ subscriptionId: v.string(), resourceGroup: v.string() });
type RecordSet = v.InferOutput<typeof Stored> & { values: string[] };

/** A record is a list of strings. */
const textOf = ({ value }: { value: string[] }): string => value.map((s) => `"${s}"`).join(' ');

function absent(variables: Variables, zone: string): CertkeepError {
  const hint = `Check the role on the zone, and ${variables.where('AZURE_SUBSCRIPTION_ID')}, AZURE_RESOURCE_GROUP and AZURE_PRIVATE_ZONE.`;
  return noSuchZone(SERVICE, zone, hint);
}

/** The Resource Graph is asked only where the variables leave it open. */
async function findGroup(
  api: RestApi,
  variables: Variables,
  kind: Kind,
  zone: string,
  signal: AbortSignal,
) {
  const subscriptionId = variables.get('AZURE_SUBSCRIPTION_ID');
  const resourceGroup = variables.get('AZURE_RESOURCE_GROUP');
  const filter = variables.get('AZURE_SERVICEDISCOVERY_FILTER');
  if (subscriptionId && resourceGroup && !filter) return { subscriptionId, resourceGroup };
  const type = `microsoft.network/${kind.type.toLowerCase()}`;
  const conditions = Object.entries({ type, name: zone, subscriptionId, resourceGroup })
    .filter(([, value]) => value)
    .map(([column, value]) => `where ${column} =~ ${JSON.stringify(value)}`);
  const steps = ['resources', ...conditions, filter, 'project subscriptionId, resourceGroup'];
  const request = {
    method: 'POST',
    path: 'providers/Microsoft.ResourceGraph/resources',
    query: { 'api-version': '2021-03-01' },
    body: { query: steps.filter(Boolean).join('\n| '), options: { resultFormat: 'objectArray' } },
    reply: v.object({ data: v.array(Group) }),
  };
  const groups = (await api.call(request, signal))?.data ?? [];
  if (!groups[0]) throw absent(variables, zone);
  if (groups.length === 1) return groups[0];
  const places = printable(groups.map((g) => `${g.subscriptionId}/${g.resourceGroup}`).join(', '));
  throw new CertkeepError(
    'provider-zone',
    `${SERVICE} has several zones named ${zone}: ${places}`,
    {
      hint: `Choose one with AZURE_SUBSCRIPTION_ID and ${variables.where('AZURE_RESOURCE_GROUP')}.`,
    },
  );
}

function hostOf(api: RestApi, variables: Variables): RecordSetHost<RecordSet> {
  const kind = variables.flag('AZURE_PRIVATE_ZONE') ? PRIVATE : PUBLIC;
  const addressOf = ({ zoneId, relative }: Place) => ({
    path: `${zoneId}/TXT/${relative || '@'}`,
    query: { 'api-version': kind.version },
  });
  return {
    async findZone(zone, signal) {
      const { subscriptionId, resourceGroup } = await findGroup(api, variables, kind, zone, signal);
      const group = ['subscriptions', subscriptionId, 'resourceGroups', resourceGroup];
      const path = [...group, 'providers', 'Microsoft.Network', kind.type, zone];
      return path.map(encodeURIComponent).join('/');
    },
    async read(place) {
      const request = { ...addressOf(place), reply: Stored, on: { 404: null } };
      const stored = await api.call(request, place.signal);
      return stored && { ...stored, values: stored.properties[kind.txt]?.map(textOf) ?? [] };
    },
    write([change]) {
      const { old, values, zone, signal } = change;
      const headers: Record<string, string> = old
        ? { 'if-match': old.etag }
        : { 'if-none-match': '*' };
      const conflict = new Conflict(SERVICE);
      const on = { 404: absent(variables, zone), 409: conflict, 412: conflict };
      const request = { ...addressOf(change), headers, on, reply: NoContent };
      if (values.length === 0) return api.call({ ...request, method: 'DELETE' }, signal);
      const before = old?.properties[kind.txt] ?? [];
      const properties = {
        metadata: old?.properties.metadata,
        [kind.ttl]: old?.properties[kind.ttl] ?? variables.number('AZURE_TTL'),
        [kind.txt]: values.map(
          (text) => before.find((record) => textOf(record) === text) ?? { value: [unquote(text)] },
        ),
      };
      return api.call({ ...request, method: 'PUT', body: { properties } }, signal);
    },
  };
}

export default function azuredns(context: BuiltInContext): DnsProvider {
  const variables = readVariables('azuredns', context.credentials);
  const gate = gateFor(context, variables);
  const timeoutSeconds = variables.number('AZURE_HTTP_TIMEOUT');
  const host = { ...signInToAzure(variables), service: SERVICE, timeoutSeconds };
  const api = openRestApi(host, variables, gate);
  const { add, remove } = recordSets(hostOf(api, variables), gate);
  const zone = canonical(variables.get('AZURE_ZONE_NAME')?.trim() ?? '');

  function inNamedZone(record: TxtRecord): TxtRecord {
    if (isWithin(record.name, zone)) return { ...record, zone: zone || record.zone };
    const message = `${record.name} is not in ${variables.where('AZURE_ZONE_NAME')}`;
    throw new CertkeepError('provider-zone', message, { hint: 'Correct it, or leave it out.' });
  }

  return {
    ...variables.timing,
    needsZone: zone === '',
    add: async (records, signal) => add(records.map(inNamedZone), signal),
    remove: async (records, signal) =>
      remove(records.filter(({ name }) => isWithin(name, zone)).map(inNamedZone), signal),
    close: api.close,
  };
}
