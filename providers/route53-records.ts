import {
  ChangeResourceRecordSetsCommand,
  InvalidChangeBatch,
  ListResourceRecordSetsCommand,
  type Change,
  type ChangeInfo,
  type ResourceRecordSet,
} from '@aws-sdk/client-route-53';
import { CertkeepError } from '../src/system/errors.js';
import { retry } from '../src/system/retry.js';
import { isForbidden, unreadableReply } from './api.js';
import type { Route53Api } from './route53-client.js';
import type { Variables } from './variables.js';

export interface Edit {
  api: Route53Api;
  variables: Variables;
  zoneId: string;
  action: 'add' | 'remove';
  /** For a policy that was written for lego, and does not allow CREATE. */
  upsert: boolean;
  /** Each name, with its final dot, and our values there in quotes. */
  names: [name: string, values: string[]][];
  signal: AbortSignal;
}

function recordSet({ variables }: Edit, Name: string, values: string[]): ResourceRecordSet {
  const ResourceRecords = values.map((Value) => ({ Value }));
  return { Name, Type: 'TXT', TTL: variables.number('AWS_TTL'), ResourceRecords };
}

async function readSet({ api, zoneId, signal }: Edit, name: string) {
  const command = new ListResourceRecordSetsCommand({
    HostedZoneId: zoneId,
    StartRecordName: name,
    StartRecordType: 'TXT',
    MaxItems: 1,
  });
  const reply = await api.call((client) => client.send(command, { abortSignal: signal }), signal);
  return reply.ResourceRecordSets?.find(({ Name, Type }) => Name === name && Type === 'TXT');
}

/**
 * DELETE must match the whole set and a batch is atomic, so DELETE with CREATE is a
 * compare-and-swap. UPSERT would drop a value that another host wrote since we looked.
 */
function changesFor(edit: Edit, name: string, ours: string[], old?: ResourceRecordSet): Change[] {
  const before = (old?.ResourceRecords ?? []).map(({ Value = '' }) => Value);
  const others = before.filter((value) => !ours.includes(value));
  const after = edit.action === 'add' ? [...others, ...ours] : others;
  // Values that are there may stem from a change whose reply was lost. Writing them again gives a
  // change to wait for.
  if (edit.action === 'remove' && after.length === before.length) return [];
  const next = { ...recordSet(edit, name, after), ...(old && { TTL: old.TTL }) };
  if (edit.upsert && after.length > 0) return [{ Action: 'UPSERT', ResourceRecordSet: next }];
  return [
    ...(old ? [{ Action: 'DELETE' as const, ResourceRecordSet: old }] : []),
    ...(after.length > 0 ? [{ Action: 'CREATE' as const, ResourceRecordSet: next }] : []),
  ];
}

/** Resolves with the refusal if the zone is not as the changes assume. */
function submit({ api, zoneId, signal }: Edit, Changes: Change[]) {
  const command = new ChangeResourceRecordSetsCommand({
    HostedZoneId: zoneId,
    ChangeBatch: { Comment: 'certkeep', Changes },
  });
  return api.call(async (client): Promise<ChangeInfo | Error> => {
    try {
      const { ChangeInfo } = await client.send(command, { abortSignal: signal });
      if (!ChangeInfo?.Id) throw unreadableReply('Route 53');
      return ChangeInfo;
    } catch (error) {
      if (error instanceof InvalidChangeBatch) return error;
      throw error;
    }
  }, signal);
}

async function readAndSubmit(edit: Edit): Promise<ChangeInfo | undefined> {
  const changes: Change[] = [];
  for (const [name, ours] of edit.names) {
    changes.push(...changesFor(edit, name, ours, await readSet(edit, name)));
  }
  if (changes.length === 0) return undefined;
  const result = await submit(edit, changes);
  if (!(result instanceof Error)) return result;
  const words = edit.variables.quote(result.message);
  throw new CertkeepError('provider-failed', `Route 53 rejected the change: ${words}`, {
    hint: 'Check that the name is in that hosted zone, and has no CNAME or routing policy.',
    transient: true,
  });
}

async function guessOrRead(edit: Edit): Promise<ChangeInfo | undefined> {
  const carefully = () => retry(() => readAndSubmit(edit), { signal: edit.signal });
  if (edit.upsert && edit.action === 'add') return carefully();
  // An account gets five requests a second, so first guess that no one else uses these names.
  const guess = edit.names.flatMap(([name, ours]) =>
    changesFor(edit, name, ours, edit.action === 'add' ? undefined : recordSet(edit, name, ours)),
  );
  const result = await submit(edit, guess);
  return result instanceof Error ? carefully() : result;
}

/** One batch for all the names. There is no `change` if there was nothing to remove. */
export async function applyEdit(edit: Edit): Promise<{ change?: ChangeInfo; upsert: boolean }> {
  try {
    return { change: await guessOrRead(edit), upsert: edit.upsert };
  } catch (error) {
    if (edit.upsert || !isForbidden(error)) throw error;
    return applyEdit({ ...edit, upsert: true });
  }
}
