import type { Holding } from '../cluster/sharing.js';
import type { CertSettings } from '../config/settings.js';
import type { CertRecord, HostRecord } from '../state/records.js';
import type { Context } from '../system/context.js';
import type { Ownership } from '../system/users.js';
import type { Snapshot } from './inspect.js';
import type { Services } from './services.js';

export function holdingOf({ record, pair, facts }: Snapshot): Holding {
  return { record, pair, fingerprint: facts?.selfSigned === false ? facts.fingerprint : undefined };
}

/** One certificate, for as long as its lock is held. `state` follows every save. */
export class Job {
  constructor(
    readonly state: Snapshot,
    readonly ownership: Ownership,
    readonly services: Services,
    readonly context: Context,
  ) {}

  get cert(): CertSettings {
    return this.state.cert;
  }

  /** Other hosts first: what they never saw must not be installed here. */
  async saveRecord(record: CertRecord): Promise<void> {
    const sharing = await this.services.sharing();
    await sharing.publish(this.cert, { ...holdingOf(this.state), record });
    await this.keepRecord(record);
  }

  /** On this host alone. */
  async keepRecord(record: CertRecord): Promise<void> {
    await this.services.host.put('certs', this.cert.name, record);
    this.state.record = record;
  }

  async saveHost(changes: HostRecord): Promise<void> {
    const host = { ...this.state.host, ...changes };
    await this.services.host.put('host', this.cert.name, host);
    this.state.host = host;
  }
}
