import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { unreadableReply } from './api.js';
import { InwxSession, succeeded, type Reply } from './inwx-session.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { recordsById, type Place } from './kit/records.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

const OBJECT_EXISTS = 2302;
const NO_SUCH_OBJECT = 2303;

const Entry = v.object({ id: v.string(), content: v.string() });
const ZoneInfo = v.object({ record: v.nullish(v.array(Entry), []) });

export default function inwx(context: BuiltInContext): DnsProvider {
  const variables = readVariables('inwx', context.credentials);
  const session = new InwxSession(variables, gateFor(context, variables), context.log);
  const ttl = variables.number('INWX_TTL');

  function check(reply: Reply, { name, zone }: Place, harmless?: number): void {
    if (succeeded(reply) || reply.code === harmless) return;
    const account = `the account of ${variables.where('INWX_USERNAME')}`;
    if (reply.code === NO_SUCH_OBJECT) {
      throw new CertkeepError('provider-zone', `INWX has no zone ${zone}`, {
        hint: `Check that it belongs to ${account}, or set dnsZone.`,
      });
    }
    const message = `INWX would not change ${name}: ${session.describe(reply)}`;
    throw new CertkeepError('provider-failed', message, {
      hint: `Check that ${account} may manage DNS.`,
    });
  }

  // Zones are addressed by name, so the account's paged list of domains is never needed.
  const address = ({ zone, name }: Place) => ({ domain: zone, name, type: 'TXT' });

  const records = recordsById({
    createsOnce: true,
    async list(place) {
      const reply = await session.call('nameserver.info', address(place), place.signal);
      if (reply.code === NO_SUCH_OBJECT) return [];
      check(reply, place);
      const info = v.safeParse(ZoneInfo, reply.resData);
      if (!info.success) throw unreadableReply('INWX');
      return info.output.record.map(({ id, content }) => ({ id, value: content }));
    },
    async create(place, content) {
      const params = { ...address(place), content, ttl };
      check(
        await session.call('nameserver.createRecord', params, place.signal),
        place,
        OBJECT_EXISTS,
      );
    },
    async delete(place, id) {
      check(
        await session.call('nameserver.deleteRecord', { id }, place.signal),
        place,
        NO_SUCH_OBJECT,
      );
    },
  });
  return { ...variables.timing, ...records, close: () => session.close() };
}
