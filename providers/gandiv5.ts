import * as v from 'valibot';
import { noSuchZone } from './api.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { recordSets, type Place } from './kit/records.js';
import { NoContent, openRestApi } from './kit/rest.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

const RecordSet = v.object({ rrset_values: v.array(v.string()), rrset_ttl: v.nullish(v.number()) });

const pathOf = ({ zone, relative }: Place): string =>
  `domains/${zone}/records/${relative || '@'}/TXT`;

export default function gandiv5(context: BuiltInContext): DnsProvider {
  const variables = readVariables('gandiv5', context.credentials);
  const gate = gateFor(context, variables);
  const secret = variables.nearest('GANDIV5_PERSONAL_ACCESS_TOKEN', 'GANDIV5_API_KEY') ?? '';
  const scheme = secret === 'GANDIV5_API_KEY' ? 'Apikey' : 'Bearer';
  const hint = `Check that ${variables.where(secret)} has not expired, and may manage the domain's technical configuration.`;
  const api = openRestApi(
    {
      service: 'Gandi',
      base: variables.need('GANDIV5_BASE_URL'),
      timeoutSeconds: variables.number('GANDIV5_HTTP_TIMEOUT'),
      hint,
      authorize: () => ({ authorization: `${scheme} ${variables.need(secret)}` }),
    },
    variables,
    gate,
  );

  const records = recordSets<{ values: string[]; ttl?: number | null }>(
    {
      async read(place) {
        const request = { path: pathOf(place), reply: RecordSet, on: { 404: null } };
        const found = await api.call(request, place.signal);
        return found && { values: found.rrset_values, ttl: found.rrset_ttl };
      },
      write([change]) {
        const { old, values, zone, signal } = change;
        const target = { path: pathOf(change), reply: NoContent };
        if (values.length === 0) {
          return api.call({ ...target, method: 'DELETE', on: { 404: null } }, signal);
        }
        const body = {
          rrset_values: values,
          rrset_ttl: old?.ttl ?? variables.number('GANDIV5_TTL'),
        };
        const on = { 404: noSuchZone('Gandi', zone, hint) };
        return api.call({ ...target, method: 'PUT', body, on }, signal);
      },
    },
    gate,
  );
  return { ...variables.timing, ...records, close: api.close };
}
