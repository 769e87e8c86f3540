import { messageOf } from '../system/errors.js';
import { askServer, faultOf, valuesAt } from './query.js';
import { formatServer, type DnsServer } from './servers.js';
import type { NameServer } from './zones.js';

export interface Lack {
  /** `partial`: it has some of the values. `lame`: it answers with an error. `silent`: not at all. */
  kind: 'absent' | 'partial' | 'lame' | 'silent';
  problem: string;
}
type Finding = Lack | { kind: 'present' };

/** A resolver passes over such a server, and asks another. */
export const isDown = ({ kind }: Finding): boolean => kind === 'lame' || kind === 'silent';

const TIMEOUT_MS = 3000;
/** How long a server's other addresses get, once one of them has answered. */
const SIBLING_WAIT_MS = 250;

async function inspect(
  address: DnsServer,
  name: string,
  values: string[],
  signal: AbortSignal,
): Promise<Finding> {
  const where = formatServer(address);
  try {
    const options = { signal, timeoutMs: TIMEOUT_MS };
    const reply = await askServer(address, { name, type: 'TXT' }, options);
    const fault = faultOf(reply);
    if (fault) return { kind: 'lame', problem: `${where} answers with ${fault}` };
    const found = valuesAt(reply.answers, name, 'TXT');
    const count = values.filter((value) => found.includes(value)).length;
    if (count === values.length) return { kind: 'present' };
    if (count === 0) return { kind: 'absent', problem: `${where} lacks it` };
    const share = `${String(count)} of its ${String(values.length)} values`;
    return { kind: 'partial', problem: `${where} has only ${share}` };
  } catch (error) {
    return { kind: 'silent', problem: messageOf(error) };
  }
}

/**
 * Undefined if a name server has all these TXT values, else what is wrong. Addresses that this host
 * cannot reach do not count if another one answers.
 */
export async function whyMissing(
  server: NameServer,
  { name, values }: { name: string; values: string[] },
  signal: AbortSignal,
): Promise<Lack | undefined> {
  const enough = new AbortController();
  const giveUp = (): void => {
    enough.abort();
  };
  let timer: NodeJS.Timeout | undefined;
  signal.throwIfAborted();
  signal.addEventListener('abort', giveUp);
  const findings = await Promise.all(
    server.addresses.map(async (address) => {
      const finding = await inspect(address, name, values, enough.signal);
      if (!isDown(finding)) timer ??= setTimeout(giveUp, SIBLING_WAIT_MS);
      return finding;
    }),
  );
  clearTimeout(timer);
  signal.removeEventListener('abort', giveUp);
  signal.throwIfAborted();
  const answered = findings.filter((finding) => !isDown(finding));
  return (answered.length > 0 ? answered : findings).find((each) => each.kind !== 'present');
}
