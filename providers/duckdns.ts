import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { finishAll } from '../src/system/retry.js';
import { duckDomainOf, subnameOf } from './duckdns-names.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { openRestApi } from './kit/rest.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

export default function duckdns(context: BuiltInContext): DnsProvider {
  const variables = readVariables('duckdns', context.credentials);
  const api = openRestApi(
    {
      service: 'Duck DNS',
      base: variables.need('DUCKDNS_BASE_URL'),
      timeoutSeconds: variables.number('DUCKDNS_HTTP_TIMEOUT'),
      hint: `Check ${variables.where('DUCKDNS_TOKEN')}, and that the domain belongs to its account.`,
      authorize: () => ({}),
      // A wrong token and another account's domain get the same answer.
      statusOf: ({ body }) => (body.toString().trim() === 'KO' ? 403 : undefined),
    },
    variables,
    gateFor(context, variables),
  );
  const pause = variables.number('DUCKDNS_SEQUENCE_INTERVAL');

  // Without `txt`, a request would set or clear the domain's addresses.
  function update(domains: string, txt: string, signal: AbortSignal) {
    const query = { domains, token: variables.need('DUCKDNS_TOKEN'), txt, clear: String(!txt) };
    return api.call({ path: 'update', query, reply: v.literal('OK') }, signal);
  }

  return {
    ...variables.timing,
    needsZone: false,
    storedAt: duckDomainOf,
    ...(pause > 0 && { sequenceIntervalSeconds: pause }),
    async add(records, signal) {
      for (const { name, value } of records) {
        const subname = subnameOf(name);
        if (subname === undefined) {
          throw new CertkeepError('provider-zone', `${name} is not a name at Duck DNS`, {
            hint: 'Make it a CNAME for your name under duckdns.org.',
          });
        }
        await update(subname, value, signal);
      }
    },
    remove(records, signal) {
      const subnames = new Set(records.flatMap(({ name }) => subnameOf(name) ?? []));
      return finishAll([...subnames].map((subname) => update(subname, '', signal)));
    },
    close: api.close,
  };
}
