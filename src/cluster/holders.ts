import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import * as v from 'valibot';
import { digestOf } from '../state/digests.js';
import { type Store, withLock } from '../state/store.js';
import { printable } from '../system/errors.js';
import { HOLDERS, HostNames, readNote } from './notes.js';
import { type Holder, readHolders, recordHolder } from './postgres/hosts.js';
import type { Link } from './postgres/link.js';
import { sameJson } from './shared-cert.js';

const HOST_ID = ['sharing', 'host'] as const;

/** Host names repeat in containers, and state directories in cloned images; both seldom do. */
export async function hostIdOf(host: Store, signal: AbortSignal): Promise<string> {
  const read = (): Promise<string | undefined> => readNote(v.string(), host.get(...HOST_ID));
  const create = async (): Promise<string> => {
    const id = randomUUID();
    await host.put(...HOST_ID, id);
    return id;
  };
  const id =
    (await read()) ??
    (await withLock(host.lock(...HOST_ID, signal), async () => (await read()) ?? create()));
  return digestOf(id, hostname());
}

/** Which hosts have the same certificate as this one. `status` reads the copy on disk. */
export class Holders {
  private readonly reported = new Map<string, string | undefined>();

  constructor(
    private readonly link: Link,
    private readonly host: Store,
    private readonly hostId: string,
  ) {}

  /** The fingerprint that the other hosts believe this one to have. */
  reportedFor(name: string): string | undefined {
    return this.reported.get(name);
  }

  async report(cert: string, fingerprint: string | undefined): Promise<void> {
    if (fingerprint === undefined || this.reported.get(cert) === fingerprint) return;
    await recordHolder(this.link, { cert, fingerprint, hostId: this.hostId, hostName: hostname() });
    await this.refresh([cert]);
  }

  async refresh(names: string[]): Promise<void> {
    const byCert = new Map<string, Holder[]>(names.map((name) => [name, []]));
    for (const holder of await readHolders(this.link, names)) byCert.get(holder.cert)?.push(holder);
    for (const [name, holders] of byCert) {
      const own = holders.find(({ hostId }) => hostId === this.hostId)?.fingerprint;
      this.reported.set(name, own);
      const hosts = holders
        .filter(({ fingerprint }) => fingerprint === own)
        .map(({ hostName }) => printable(hostName));
      const noted = (await readNote(HostNames, this.host.get(HOLDERS, name))) ?? [];
      if (!sameJson(hosts, noted)) await this.host.put(HOLDERS, name, hosts);
    }
  }
}
