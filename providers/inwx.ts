import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { unreadableReply } from './api.js';
import { finishAll } from '../src/system/retry.js';
import { unquote } from './batch.js';
import { InwxSession, succeeded, type Reply } from './inwx-session.js';
import type { DnsProvider, ProviderContext, TxtRecord } from './provider.js';
import { readVariables } from './variables.js';

const OBJECT_EXISTS = 2302;
const NO_SUCH_OBJECT = 2303;

const Entry = v.object({
  id: v.union([v.string(), v.number()]),
  content: v.string(),
});
const ZoneInfo = v.object({ record: v.nullish(v.array(Entry), []) });

export default function inwx({ credentials, log }: ProviderContext): DnsProvider {
  const variables = readVariables('inwx', credentials);
  const session = new InwxSession(variables, log);
  const ttl = variables.number('INWX_TTL');

  function check(reply: Reply, { name, zone }: TxtRecord, harmless?: number): void {
    if (succeeded(reply) || reply.code === harmless) return;
    const account = `the account of ${variables.where('INWX_USERNAME')}`;
    if (reply.code === NO_SUCH_OBJECT) {
      throw new CertkeepError('provider-zone', `INWX has no zone ${zone}`, {
        hint: `Check that it belongs to ${account}, or set dnsZone.`,
      });
    }
    const message = `INWX would not change ${name}: ${session.describe(reply)}`;
    throw new CertkeepError('provider-failed', message, {
      hint: `Check that ${account} may manage DNS, and that INWX_TTL is at least 300.`,
    });
  }

  // Zones are addressed by name, so the account's paged list of domains is never needed.
  const address = ({ zone, name }: TxtRecord) => ({ domain: zone, name, type: 'TXT' });

  async function removeOne(record: TxtRecord, signal: AbortSignal): Promise<void> {
    const reply = await session.call('nameserver.info', address(record), signal);
    if (reply.code === NO_SUCH_OBJECT) return;
    check(reply, record);
    const info = v.safeParse(ZoneInfo, reply.resData);
    if (!info.success) throw unreadableReply('INWX');
    for (const { id, content } of info.output.record) {
      if (unquote(content) !== record.value) continue;
      check(await session.call('nameserver.deleteRecord', { id }, signal), record, NO_SUCH_OBJECT);
    }
  }

  return {
    ...variables.timing,
    async add(records, signal) {
      for (const record of records) {
        const params = { ...address(record), content: record.value, ttl };
        check(await session.call('nameserver.createRecord', params, signal), record, OBJECT_EXISTS);
      }
    },
    remove: (records, signal) => finishAll(records.map((record) => removeOne(record, signal))),
    close: () => session.close(),
  };
}
