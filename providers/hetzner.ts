import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import type { HttpResponse } from '../src/system/http.js';
import { noSuchZone, parseJson } from './api.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { awaitChange, Conflict, recordSets, type Place } from './kit/records.js';
import { openRestApi } from './kit/rest.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

const RecordSet = v.object({
  rrset: v.object({ records: v.array(v.object({ value: v.string() })) }),
});
const Started = v.object({
  action: v.object({
    id: v.number(),
    status: v.picklist(['running', 'success', 'error']),
    error: v.nullish(v.object({ code: v.string(), message: v.string() })),
  }),
});
type Action = v.InferOutput<typeof Started>['action'];

const Failure = v.object({ error: v.object({ code: v.string() }) });

/** Errors that share their status with a missing permission, or with a lock that will pass. */
const MEANINGS = new Map([
  ['maintenance', 503],
  ['resource_limit_exceeded', 422],
  ['protected', 422],
]);

function statusOf({ body }: HttpResponse): number | undefined {
  const failure = parseJson(body);
  return v.is(Failure, failure) ? MEANINGS.get(failure.error.code) : undefined;
}

const pathOf = ({ zone, relative }: Place): string => `zones/${zone}/rrsets/${relative || '@'}/TXT`;

export default function hetzner(context: BuiltInContext): DnsProvider {
  const variables = readVariables('hetzner', context.credentials);
  const gate = gateFor(context, variables);
  const hint = `Check that ${variables.where('HETZNER_API_TOKEN')} is a Read & Write token of the Hetzner Console project that has the zone.`;
  const api = openRestApi(
    {
      service: 'Hetzner',
      base: variables.need('HETZNER_BASE_URL'),
      timeoutSeconds: variables.number('HETZNER_HTTP_TIMEOUT'),
      hint,
      authorize: () => ({ authorization: `Bearer ${variables.need('HETZNER_API_TOKEN')}` }),
      statusOf,
    },
    variables,
    gate,
  );

  function hasEnded(action: Action | undefined): boolean {
    if (action?.status !== 'error') return action?.status === 'success';
    const why = variables.quote(`${action.error?.message ?? ''} (${action.error?.code ?? ''})`);
    throw new CertkeepError('provider-failed', `Hetzner could not make the change: ${why}`, {
      hint: 'Look at the zone in the Hetzner Console.',
    });
  }

  async function finish(action: Action, signal: AbortSignal): Promise<void> {
    if (hasEnded(action)) return;
    const request = { path: `actions/${String(action.id)}`, reply: Started };
    const isDone = async () => hasEnded((await api.call(request, signal))?.action);
    await awaitChange('Hetzner', 'HETZNER', variables, isDone, signal);
  }

  const records = recordSets(
    {
      namesAtOnce: true,
      // Nearly a minute, since a lock lasts for as long as another action runs.
      attempts: 9,
      async read(place) {
        const request = { path: pathOf(place), reply: RecordSet, on: { 404: null } };
        const found = await api.call(request, place.signal);
        return found && { values: found.rrset.records.map(({ value }) => value) };
      },
      // Only the difference is sent, so a value that another host adds meanwhile is kept.
      async write([change], action) {
        const { old, values, zone, signal } = change;
        const before = old?.values ?? [];
        const [more, fewer] = action === 'add' ? [values, before] : [before, values];
        const body = {
          records: more.filter((value) => !fewer.includes(value)).map((value) => ({ value })),
          // A set that exists refuses any TTL but its own.
          ttl: old ? undefined : variables.number('HETZNER_TTL'),
        };
        const absent = action === 'add' ? noSuchZone('Hetzner', zone, hint) : null;
        const on = { 404: absent, 409: new Conflict('Hetzner'), 423: new Conflict('Hetzner') };
        const path = `${pathOf(change)}/actions/${action}_records`;
        const started = await api.call({ method: 'POST', path, body, reply: Started, on }, signal);
        if (started) await finish(started.action, signal);
      },
    },
    gate,
  );
  return { ...variables.timing, ...records, close: api.close };
}
