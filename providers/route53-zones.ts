import { ListHostedZonesByNameCommand, type HostedZone } from '@aws-sdk/client-route-53';
import { CertkeepError, printable } from '../src/system/errors.js';
import { unreadableReply } from './api.js';
import type { Route53Api } from './route53-client.js';
import type { Variables } from './variables.js';

const MAX_PAGES = 20;

/** The list starts at the name and runs on through the rest of the account. */
async function zonesNamed(api: Route53Api, zone: string, signal: AbortSignal) {
  const DNSName = `${zone}.`;
  const zones: HostedZone[] = [];
  let HostedZoneId: string | undefined;
  for (let page = 0; page < MAX_PAGES; page++) {
    const command = new ListHostedZonesByNameCommand({ DNSName, HostedZoneId });
    const reply = await api.call(async (client) => {
      const listed = await client.send(command, { abortSignal: signal });
      if (listed.IsTruncated === undefined) throw unreadableReply('Route 53');
      return listed;
    }, signal);
    zones.push(...(reply.HostedZones ?? []).filter(({ Name }) => Name === DNSName));
    if (!reply.IsTruncated || reply.NextDNSName !== DNSName) break;
    HostedZoneId = reply.NextHostedZoneId;
  }
  return zones;
}

export async function findHostedZone(
  api: Route53Api,
  variables: Variables,
  zone: string,
  signal: AbortSignal,
): Promise<string> {
  const wantPrivate = variables.flag('AWS_PRIVATE_ZONE');
  const ids = (await zonesNamed(api, zone, signal))
    .filter(({ Config }) => (Config?.PrivateZone ?? false) === wantPrivate)
    .map(({ Id = '' }) => Id.replace('/hostedzone/', ''));
  const [only, another] = ids;
  if (only && !another) return only;
  const kind = wantPrivate ? 'private' : 'public';
  const setId = variables.where('AWS_HOSTED_ZONE_ID');
  if (another) {
    const message = `Route 53 has several ${kind} zones named ${zone}: ${printable(ids.join(', '))}`;
    throw new CertkeepError('provider-zone', message, { hint: `Choose one with ${setId}.` });
  }
  throw new CertkeepError('provider-zone', `Route 53 has no ${kind} zone ${zone} in this account`, {
    hint: `Check the account and AWS_PRIVATE_ZONE, or set ${setId}.`,
  });
}
