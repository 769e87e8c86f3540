import { GetChangeCommand, type ChangeInfo } from '@aws-sdk/client-route-53';
import { CertkeepError } from '../src/system/errors.js';
import { createLimiter, finishAll, poll } from '../src/system/retry.js';
import { formatDuration, SECOND } from '../src/system/time.js';
import { chunksOf, groupBy } from './batch.js';
import type { DnsProvider, ProviderContext, TxtRecord } from './provider.js';
import { openRoute53, type Route53Api } from './route53-client.js';
import { applyEdit, type Edit } from './route53-records.js';
import { findHostedZone } from './route53-zones.js';
import { readVariables, type Variables } from './variables.js';

/** A batch may hold 32,000 characters of values, and those of other hosts count twice. */
const NAMES_PER_BATCH = 100;

function batchesOf(records: TxtRecord[]): Edit['names'][] {
  const names: Edit['names'] = groupBy(records, ({ name }) => `${name}.`).map(([name, group]) => [
    name,
    [...new Set(group.map(({ value }) => `"${value}"`))],
  ]);
  return chunksOf(names, NAMES_PER_BATCH);
}

async function waitInSync(
  api: Route53Api,
  variables: Variables,
  change: ChangeInfo,
  signal: AbortSignal,
): Promise<void> {
  if (change.Status === 'INSYNC' || !variables.flag('AWS_WAIT_FOR_RECORD_SETS_CHANGED')) return;
  const timeoutMs = variables.number('AWS_PROPAGATION_TIMEOUT') * SECOND;
  const maxMs = variables.number('AWS_POLLING_INTERVAL') * SECOND;
  const isInSync = async (): Promise<true | undefined> => {
    const command = new GetChangeCommand({ Id: change.Id });
    const reply = await api.call((client) => client.send(command, { abortSignal: signal }), signal);
    return reply.ChangeInfo?.Status === 'INSYNC' || undefined;
  };
  const onTimeout = (): Error =>
    new CertkeepError(
      'provider-failed',
      `Route 53 still had the change pending after ${formatDuration(timeoutMs)}`,
      { hint: `Raise ${variables.where('AWS_PROPAGATION_TIMEOUT')}.` },
    );
  await poll(isInSync, { signal, timeoutMs, firstMs: Math.min(500, maxMs), maxMs, onTimeout });
}

export default function route53({ credentials }: ProviderContext): DnsProvider {
  const variables = readVariables('route53', credentials);
  const api = openRoute53(variables);
  const zoneIds = new Map<string, string>();
  // Route 53 takes one change to a zone at a time, and few requests from an account.
  const inTurn = createLimiter(1);

  async function edit(action: Edit['action'], zone: string, all: TxtRecord[], signal: AbortSignal) {
    const known = variables.get('AWS_HOSTED_ZONE_ID') ?? zoneIds.get(zone);
    const zoneId = known ?? (await findHostedZone(api, variables, zone, signal));
    // The id is kept only if it works: the zone may have been made anew.
    zoneIds.delete(zone);
    const changes: (ChangeInfo | undefined)[] = [];
    for (const names of batchesOf(all)) {
      changes.push(await applyEdit({ api, variables, zoneId, action, names, signal }));
    }
    zoneIds.set(zone, zoneId);
    return changes.filter((change) => change !== undefined);
  }

  const inEachZone = (action: Edit['action']) => (records: TxtRecord[], signal: AbortSignal) =>
    finishAll(
      groupBy(records, (record) => record.zone).map(async ([zone, all]) => {
        const changes = await inTurn(() => edit(action, zone, all, signal));
        if (action === 'remove') return;
        for (const change of changes) await waitInSync(api, variables, change, signal);
      }),
    );

  return {
    ...variables.timing,
    add: inEachZone('add'),
    remove: inEachZone('remove'),
    close() {
      api.close();
      return Promise.resolve();
    },
  };
}
