import * as v from 'valibot';
import { CertkeepError, errnoOf, messageOf } from '../src/system/errors.js';
import { below } from './api.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { recordSets, type Action, type Place, type SetChange } from './kit/records.js';
import { NoContent, openRestApi } from './kit/rest.js';
import type { DnsProvider, TxtRecord } from './provider.js';
import { readVariables } from './variables.js';

const Entry = v.object({ content: v.string(), disabled: v.optional(v.boolean(), false) });
const Zone = v.object({
  kind: v.string(),
  rrsets: v.array(
    v.object({
      name: v.string(),
      type: v.string(),
      ttl: v.nullish(v.number()),
      records: v.array(Entry),
    }),
  ),
});
type Zone = v.InferOutput<typeof Zone>;

interface TxtSet {
  values: string[];
  ttl: number | undefined;
  /** Stored, but not served. They would be lost if they were not written back. */
  disabled: v.InferOutput<typeof Entry>[];
  /** A native zone reaches the other servers through its database. */
  needsNotify: boolean;
}

function setAt(name: string, zone: Zone | undefined): TxtSet {
  const sets = (zone?.rrsets ?? []).filter(
    (set) => set.type === 'TXT' && set.name.toLowerCase() === `${name}.`,
  );
  const records = sets.flatMap((set) => set.records);
  return {
    // A set that has only comments shows a TTL of 0.
    ttl: sets.find((set) => set.records.length > 0)?.ttl ?? undefined,
    values: records.filter(({ disabled }) => !disabled).map(({ content }) => content),
    disabled: records.filter(({ disabled }) => disabled),
    needsNotify: zone?.kind !== 'Native',
  };
}

function rrsetOf({ name, old, values }: SetChange<TxtSet>, ttl: number) {
  const kept = (old?.disabled ?? []).filter(({ content }) => !values.includes(content));
  const records = [...values.map((content) => ({ content, disabled: false })), ...kept];
  const change =
    records.length > 0
      ? { changetype: 'REPLACE', ttl: old?.ttl ?? ttl, records }
      : { changetype: 'DELETE' };
  return { name: `${name}.`, type: 'TXT', ...change };
}

export default function pdns(context: BuiltInContext): DnsProvider {
  const variables = readVariables('pdns', context.credentials);
  const gate = gateFor(context, variables);
  const version = variables.number('PDNS_API_VERSION') || 1;
  const server = encodeURIComponent(variables.need('PDNS_SERVER_NAME'));
  const root = variables.need('PDNS_API_URL').replace(/\/api\/v\d+\/?$/, '');
  const host = {
    service: 'PowerDNS',
    base: below(root, `api/v${String(version)}/servers/${server}`).href,
    timeoutSeconds: variables.number('PDNS_HTTP_TIMEOUT'),
    hint: `Check ${variables.where('PDNS_API_KEY')} against api-key in pdns.conf.`,
    authorize: () => ({ 'x-api-key': variables.need('PDNS_API_KEY') }),
  };
  const api = openRestApi(host, variables, gate);

  async function fetchZone({ zone, signal }: Place, query = {}): Promise<Zone | undefined> {
    const missing = new CertkeepError('provider-zone', `PowerDNS has no zone ${zone}`, {
      hint: `Check ${variables.where('PDNS_API_URL')} and PDNS_SERVER_NAME, or set dnsZone.`,
    });
    return api.call({ path: `zones/${zone}.`, query, reply: Zone, on: { 404: missing } }, signal);
  }

  /** Asked for one name, PowerDNS hides disabled records. So that is only for a zone too large. */
  async function read(place: Place, zones: Map<string, Promise<Zone | undefined>>) {
    const whole = zones.get(place.zone) ?? fetchZone(place);
    zones.set(place.zone, whole);
    const zone = await whole.catch((error: unknown) => {
      if (errnoOf(error) !== 'too-large') throw error;
      return fetchZone(place, { rrset_name: `${place.name}.`, rrset_type: 'TXT' });
    });
    return setAt(place.name, zone);
  }

  async function write(changes: [SetChange<TxtSet>, ...SetChange<TxtSet>[]]): Promise<void> {
    const [{ zone, old, signal }] = changes;
    const path = `zones/${zone}.`;
    const rrsets = changes.map((change) => rrsetOf(change, variables.number('PDNS_TTL')));
    await api.call({ method: 'PATCH', path, body: { rrsets }, reply: NoContent }, signal);
    if (!old?.needsNotify) return;
    try {
      await api.call({ method: 'PUT', path: `${path}/notify`, reply: NoContent }, signal);
    } catch (error) {
      signal.throwIfAborted();
      // The record is written, and the propagation check will show whether it got through.
      context.log.warn(`could not notify the secondaries of ${zone}: ${messageOf(error)}`);
    }
  }

  const edit = (action: Action) => (records: TxtRecord[], signal: AbortSignal) => {
    const zones = new Map<string, Promise<Zone | undefined>>();
    // One read and one write for each zone, both within that zone's turn.
    const sets = {
      read: (place: Place) => read(place, zones),
      write,
      namesPerWrite: records.length,
    };
    return recordSets(sets, gate)[action](records, signal);
  };
  return { ...variables.timing, add: edit('add'), remove: edit('remove'), close: api.close };
}
