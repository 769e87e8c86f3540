import { GetChangeCommand, type ChangeInfo } from '@aws-sdk/client-route-53';
import { createHttpClient } from '../src/system/http.js';
import { chunksOf } from './batch.js';
import type { BuiltInContext } from './kit/gate.js';
import { awaitChange, byZone } from './kit/records.js';
import type { DnsProvider } from './provider.js';
import { openRoute53, type Route53Api } from './route53-client.js';
import { applyEdit, type Edit } from './route53-records.js';
import { findHostedZone } from './route53-zones.js';
import { readVariables, type Variables } from './variables.js';

/** A batch may hold 32,000 characters of values, and those of other hosts count twice. */
const NAMES_PER_BATCH = 100;

async function waitInSync(
  api: Route53Api,
  variables: Variables,
  change: ChangeInfo,
  signal: AbortSignal,
): Promise<void> {
  if (change.Status === 'INSYNC' || !variables.flag('AWS_WAIT_FOR_RECORD_SETS_CHANGED')) return;
  const isInSync = async (): Promise<boolean> => {
    const command = new GetChangeCommand({ Id: change.Id });
    const reply = await api.call((client) => client.send(command, { abortSignal: signal }), signal);
    return reply.ChangeInfo?.Status === 'INSYNC';
  };
  await awaitChange('Route 53', 'AWS', variables, isInSync, signal);
}

export default async function route53(context: BuiltInContext): Promise<DnsProvider> {
  const variables = readVariables('route53', context.credentials);
  const http = createHttpClient();
  // Names a variable that is missing, before any order.
  await openRoute53(context, variables, http);
  const zoneIds = new Map<string, string>();
  const needUpsert = new Set<string>();

  async function edit(
    api: Route53Api,
    action: Edit['action'],
    zone: string,
    all: Edit['names'],
    signal: AbortSignal,
  ) {
    const known = variables.get('AWS_HOSTED_ZONE_ID') ?? zoneIds.get(zone);
    const zoneId = known ?? (await findHostedZone(api, variables, zone, signal));
    // What is known of a zone is kept only if it works: the zone or the policy may have been made anew.
    zoneIds.delete(zone);
    const changes: ChangeInfo[] = [];
    for (const names of chunksOf(all, NAMES_PER_BATCH)) {
      const upsert = needUpsert.delete(zone);
      const done = await applyEdit({ api, variables, zoneId, action, upsert, names, signal });
      if (done.upsert) needUpsert.add(zone);
      if (done.change) changes.push(done.change);
    }
    zoneIds.set(zone, zoneId);
    return changes;
  }

  const records = byZone({}, async (action, wanted, { zone, signal }) => {
    const api = await openRoute53(context, variables, http);
    const names: Edit['names'] = wanted.map(({ name, values }) => [
      `${name}.`,
      values.map((value) => `"${value}"`),
    ]);
    // Route 53 takes one change to a zone at a time.
    const changes = await api.inTurn(zone, () => edit(api, action, zone, names, signal));
    if (action === 'remove') return;
    for (const change of changes) await waitInSync(api, variables, change, signal);
  });
  return {
    ...variables.timing,
    ...records,
    close() {
      http.close();
      return Promise.resolve();
    },
  };
}
