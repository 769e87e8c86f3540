import * as v from 'valibot';
import { noSuchZone } from './api.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { recordSets } from './kit/records.js';
import { openRestApi } from './kit/rest.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

/** For each domain, on top of the account's rate. */
const WRITES = { requests: 15, seconds: 60 };

const RecordSet = v.object({ records: v.array(v.string()), ttl: v.number() });
const Written = v.union([v.array(v.unknown()), v.literal('')]);

export default function desec(context: BuiltInContext): DnsProvider {
  const variables = readVariables('desec', context.credentials);
  const gate = gateFor(context, variables);
  const hint = `Check that ${variables.where('DESEC_TOKEN')} is valid from this address, and that its policies let it write there.`;
  const api = openRestApi(
    {
      service: 'deSEC',
      base: variables.need('DESEC_BASE_URL'),
      timeoutSeconds: variables.number('DESEC_HTTP_TIMEOUT'),
      hint,
      authorize: () => ({ authorization: `Token ${variables.need('DESEC_TOKEN')}` }),
    },
    variables,
    gate,
  );
  const rates = variables.get('DESEC_REQUESTS_PER_SECOND') ? [] : [WRITES];

  const records = recordSets<{ values: string[]; ttl: number }>(
    {
      // A domain may be written 300 times a day, and a bulk request counts once.
      namesPerWrite: 100,
      async read({ zone, relative, signal }) {
        const path = `domains/${zone}/rrsets/${relative || '@'}/TXT/`;
        const found = await api.call({ path, reply: RecordSet, on: { 404: null } }, signal);
        return found && { values: found.records, ttl: found.ttl };
      },
      write(changes) {
        const [{ zone, signal }] = changes;
        const body = changes.map(({ relative, old, values }) => {
          const ttl = old?.ttl ?? variables.number('DESEC_TTL');
          return { subname: relative, type: 'TXT', ttl, records: values };
        });
        const on = { 404: noSuchZone('deSEC', zone, hint) };
        const request = {
          method: 'PUT',
          path: `domains/${zone}/rrsets/`,
          body,
          reply: Written,
          on,
        };
        const writes = gateFor(context, { ...variables, rates }, zone);
        return writes.send(() => api.call(request, signal), signal, 1);
      },
    },
    gate,
  );
  return { ...variables.timing, ...records, close: api.close };
}
