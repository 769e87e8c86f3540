// The records of the CAs, as one process sees them. With a shared store that has the original, and
// this host's disk a copy, from which jobs plan and `status` reads.
import type { Cluster } from '../cluster/cluster.js';
import { CAS, readCaRecords, type CaRecord, type CaRecords } from '../state/cas.js';
import { withLock, type Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { messageOf } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';

/** For so long one reading serves all certificates. An order always reads for itself. */
const KEPT_MS = 250;

/** None of these rejects: without the records, each certificate still has its own back-off. */
export interface Cas {
  /** From this host's disk. */
  known(): Promise<CaRecords>;
  /** With what other processes and hosts have learned. */
  refresh(): Promise<CaRecords>;
  /** `change` may be called more than once. Nothing is locked or written if it changes nothing. */
  update(server: string, change: (record: CaRecord) => CaRecord): Promise<void>;
}

const differ = (one: unknown, other: unknown): boolean =>
  JSON.stringify(one) !== JSON.stringify(other);

export function openCas(host: Store, cluster: () => Promise<Cluster>, context: Context): Cas {
  const inTurn = createLimiter(1);
  let kept: { records: CaRecords; at: number } | undefined;

  function keep(records: CaRecords): CaRecords {
    kept = { records, at: performance.now() };
    return records;
  }

  const readOwn = async (): Promise<CaRecords> => keep(await readCaRecords(host).catch(() => ({})));

  async function copy(records: CaRecords, from: Store): Promise<CaRecords> {
    if (from !== host && differ(records, await readOwn())) await host.put(...CAS, records);
    return keep(records);
  }

  async function fetch(): Promise<CaRecords> {
    const hosts = await cluster();
    if (hosts.store === host || hosts.error()) return readOwn();
    return inTurn(async () => copy(await readCaRecords(hosts.store), hosts.store));
  }

  async function update(server: string, change: (record: CaRecord) => CaRecord): Promise<void> {
    const { store } = await cluster();
    const changed = async (): Promise<CaRecords | undefined> => {
      const records = await readCaRecords(store);
      const before = records[server] ?? { holds: [] };
      const after = change(before);
      return differ(before, after) ? { ...records, [server]: after } : undefined;
    };
    if (!(await changed())) return;
    await withLock(store.lock(...CAS, context.signal), async () => {
      const records = await changed();
      if (!records) return;
      await store.put(...CAS, records);
      await copy(records, store);
    });
  }

  return {
    known: async () => (kept && performance.now() - kept.at < KEPT_MS ? kept.records : readOwn()),
    refresh: () => fetch().catch(readOwn),
    update: (server, change) =>
      inTurn(() => update(server, change)).catch((error: unknown) => {
        if (context.signal.aborted) return;
        context.log.warn(`could not note what ${server} has said: ${messageOf(error)}`);
      }),
  };
}
