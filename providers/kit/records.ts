/** The two ways in which DNS hosts keep records, each made into `add` and `remove`. */
import { CertkeepError } from '../../src/system/errors.js';
import { createLimiter, createTurns, finishAll, poll, retry } from '../../src/system/retry.js';
import { formatDuration, SECOND } from '../../src/system/time.js';
import { chunksOf, groupBy, unquote } from '../batch.js';
import type { DnsProvider, TxtRecord } from '../provider.js';
import type { Variables } from '../variables.js';
import type { Gate } from './gate.js';
import { isRejection, RejectedAgain } from './rest.js';

const NAMES_AT_ONCE = 4;

export type Action = 'add' | 'remove';
type Editor = Record<Action, DnsProvider['add']>;

export interface Zone {
  zone: string;
  /** What `findZone` gave, or else the zone's name. */
  zoneId: string;
  signal: AbortSignal;
}

export interface Place extends Zone {
  name: string;
  /** The name without its zone; empty at the apex. */
  relative: string;
}

/** Our values at one name. */
export interface Wanted extends Place {
  values: string[];
}

export interface ZoneFinder {
  /** For hosts that address a zone by an id. It is remembered for as long as it works. */
  findZone?(zone: string, signal: AbortSignal): Promise<string>;
}

/** Calls `edit` once for each zone. */
export function byZone(
  host: ZoneFinder,
  edit: (action: Action, names: Wanted[], zone: Zone) => Promise<void>,
): Editor {
  const ids = new Map<string, string>();
  const oneLookUp = createTurns();

  async function inZone(action: Action, zone: string, records: TxtRecord[], signal: AbortSignal) {
    const zoneId = await oneLookUp(zone, async () => {
      const id = ids.get(zone) ?? (await host.findZone?.(zone, signal)) ?? zone;
      ids.set(zone, id);
      return id;
    });
    const names = groupBy(records, ({ name }) => name).map(([name, group]) => {
      const values = [...new Set(group.map(({ value }) => value))];
      return { zone, zoneId, signal, name, relative: name.slice(0, -zone.length - 1), values };
    });
    try {
      await edit(action, names, { zone, zoneId, signal });
    } catch (error) {
      // The zone may have been made anew, under another id.
      ids.delete(zone);
      throw error;
    }
  }

  const each = (action: Action) => (records: TxtRecord[], signal: AbortSignal) =>
    finishAll(
      groupBy(records, ({ zone }) => zone).map(([zone, all]) => inZone(action, zone, all, signal)),
    );
  return { add: each('add'), remove: each('remove') };
}

/** A few at a time. Additions stop at the first failure, and removals are all tried. */
function editEach<T>(action: Action, items: T[], atOnce: number, edit: (item: T) => Promise<void>) {
  const limit = createLimiter(atOnce);
  let hasFailed = false;
  const one = async (item: T): Promise<void> => {
    if (hasFailed && action === 'add') return;
    await edit(item).catch((error: unknown) => {
      hasFailed = true;
      throw error;
    });
  };
  return finishAll(items.map((item) => limit(() => one(item))));
}

/** `isRepeat` if an earlier call may have done this, and not only an earlier attempt of this one. */
async function unlessDone(error: unknown, isDone: () => Promise<boolean>, isRepeat = false) {
  const mayBeDone = error instanceof RejectedAgain || (isRepeat && isRejection(error));
  if (!mayBeDone || !(await isDone().catch(() => false))) throw error;
}

/** Polls a change that the host makes in the background. `prefix` is that of its variables. */
export async function awaitChange(
  service: string,
  prefix: string,
  variables: Variables,
  isDone: () => Promise<boolean>,
  signal: AbortSignal,
): Promise<void> {
  const timeoutMs = variables.number(`${prefix}_PROPAGATION_TIMEOUT`) * SECOND;
  const maxMs = variables.number(`${prefix}_POLLING_INTERVAL`) * SECOND;
  const message = `${service} still had the change pending after ${formatDuration(timeoutMs)}`;
  const hint = `Raise ${variables.where(`${prefix}_PROPAGATION_TIMEOUT`)}.`;
  const onTimeout = (): Error => new CertkeepError('provider-failed', message, { hint });
  const firstMs = Math.min(500, maxMs);
  await poll(async () => (await isDone()) || undefined, {
    signal,
    timeoutMs,
    firstMs,
    maxMs,
    onTimeout,
  });
}

export interface Entry {
  id: string;
  /** With or without quotes. */
  value: string;
}

export interface RecordHost extends ZoneFinder {
  /** The TXT records at exactly this name. */
  list(place: Place): Promise<Entry[]>;
  create(place: Place, value: string): Promise<unknown>;
  /** Succeeds if the record is gone already. */
  delete(place: Place, id: string): Promise<unknown>;
  /** Set if `create` never adds a value twice, so that a list is needed only when it is rejected. */
  createsOnce?: boolean;
  /** For hosts that show nothing until they are told to. */
  publish?(zone: Zone): Promise<unknown>;
}

/** For hosts that give each record an id. Ids are looked up, so a later run can clean up too. */
export function recordsById(host: RecordHost): Editor {
  const holding = async (place: Place, values: string[]): Promise<Entry[]> =>
    (await host.list(place)).filter(({ value }) => values.includes(unquote(value)));

  async function add(wanted: Wanted): Promise<void> {
    const there = host.createsOnce ? [] : await holding(wanted, wanted.values);
    for (const value of wanted.values) {
      if (there.some((entry) => unquote(entry.value) === value)) continue;
      const isThere = async () => (await holding(wanted, [value])).length > 0;
      await host
        .create(wanted, value)
        .catch((error: unknown) => unlessDone(error, isThere, host.createsOnce));
    }
  }

  async function remove(wanted: Wanted): Promise<void> {
    for (const { id } of await holding(wanted, wanted.values)) await host.delete(wanted, id);
  }

  return byZone(host, async (action, names, zone) => {
    try {
      await editEach(action, names, NAMES_AT_ONCE, action === 'add' ? add : remove);
    } catch (error) {
      // What was removed must go from the name servers all the same.
      if (action === 'remove') await host.publish?.(zone).catch(() => undefined);
      throw error;
    }
    await host.publish?.(zone);
  });
}

export interface RecordSet {
  /** As the host writes them, in zone-file quotes. */
  values: string[];
}

export interface SetChange<Set> extends Place {
  /** What `read` gave. */
  old: Set | undefined;
  /** The whole new set, in quotes. Empty to delete it. */
  values: string[];
}

export interface RecordSetHost<Set extends RecordSet> extends ZoneFinder {
  read(place: Place): Promise<Set | undefined>;
  /** Throws a `Conflict` if the host can tell that a set is no longer `old`. */
  write(changes: [SetChange<Set>, ...SetChange<Set>[]], action: Action): Promise<unknown>;
  /** Default 1. */
  namesPerWrite?: number;
  /** Set if several names of a zone may be written side by side, one in each write. */
  namesAtOnce?: boolean;
  /** How often to read, merge and write while there is a `Conflict`. Default 4. */
  attempts?: number;
}

/** Another writer came between the read and the write. */
export class Conflict extends CertkeepError {
  constructor(service: string) {
    super('provider-failed', `the record set at ${service} kept changing, or cannot be written`, {
      hint: 'Check what else writes at that name, and that it has no CNAME.',
    });
  }
}

/** For hosts that replace all the values at a name at once: read, merge, write. */
export function recordSets<Set extends RecordSet>(host: RecordSetHost<Set>, gate: Gate): Editor {
  async function readAndMerge(action: Action, names: Wanted[]): Promise<SetChange<Set>[]> {
    const changes: SetChange<Set>[] = [];
    for (const wanted of names) {
      const old = await host.read(wanted);
      const before = old?.values ?? [];
      const absent = wanted.values.filter((value) => !before.map(unquote).includes(value));
      const values =
        action === 'add'
          ? [...before, ...absent.map((value) => `"${value}"`)]
          : before.filter((value) => !wanted.values.includes(unquote(value)));
      if (values.length !== before.length) changes.push({ ...wanted, old, values });
    }
    return changes;
  }

  async function readMergeWrite(action: Action, names: Wanted[]): Promise<void> {
    const [first, ...others] = await readAndMerge(action, names);
    if (!first) return;
    const isDone = async () => (await readAndMerge(action, names)).length === 0;
    await host
      .write([first, ...others], action)
      .catch((error: unknown) => unlessDone(error, isDone));
  }

  return byZone(host, async (action, names, { zone, signal }) => {
    const again = (error: unknown): boolean => error instanceof Conflict;
    const edit = (some: Wanted[]): Promise<void> =>
      gate.inTurn((host.namesAtOnce && some[0]?.name) || zone, () =>
        retry(() => readMergeWrite(action, some), { signal, again, attempts: host.attempts }),
      );
    const chunks = chunksOf(names, host.namesPerWrite ?? 1);
    await editEach(action, chunks, host.namesAtOnce ? NAMES_AT_ONCE : 1, edit);
  });
}
