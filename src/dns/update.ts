import { randomInt } from 'node:crypto';
import { exchange, type ExchangeOptions } from './exchange.js';
import { CLASS, OPCODE, TYPE } from './message.js';
import type { DnsServer } from './servers.js';
import { type TsigKey, sign, verify, type Verdict } from './tsig.js';
import { encodeMessage } from './wire.js';

export interface TxtUpdate {
  zone: string;
  action: 'add' | 'remove';
  records: { name: string; value: string }[];
  ttl: number;
}

export interface UpdateOptions extends ExchangeOptions {
  server: DnsServer;
  key: TsigKey | undefined;
  now: number;
}

export interface UpdateResult {
  rcode: number;
  /** Absent if the update was not signed. */
  verdict?: Verdict;
}

/** One RFC 2136 message. It is safe to send twice, and leaves other values at a name alone. */
export async function sendUpdate(update: TxtUpdate, options: UpdateOptions): Promise<UpdateResult> {
  // Section 2.5.4: class NONE deletes exactly the record given.
  const change =
    update.action === 'add' ? { class: CLASS.IN, ttl: update.ttl } : { class: CLASS.NONE, ttl: 0 };
  const message = encodeMessage({
    id: randomInt(0x10000),
    opcode: OPCODE.UPDATE,
    questions: [{ name: update.zone, type: TYPE.SOA, class: CLASS.IN }],
    authorities: update.records.map(({ name, value }) => ({
      name,
      value,
      type: TYPE.TXT,
      ...change,
    })),
  });
  const { server, key, now } = options;
  if (!key) return { rcode: (await exchange(server, message, options)).rcode };
  const { bytes, mac } = sign(message, key, now);
  const reply = await exchange(server, bytes, options);
  return { rcode: reply.rcode, verdict: verify(reply, key, mac, now) };
}
