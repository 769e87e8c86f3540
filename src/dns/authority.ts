import {
  CLASS,
  EDNS_UDP_BYTES,
  HEADER_BYTES,
  OPCODE,
  PLAIN_UDP_BYTES,
  RCODE,
  TYPE,
  ednsRecord,
  type Message,
  type Question,
  type ResourceRecord,
} from './message.js';
import { canonical, isWithin } from './names.js';
import { decodeHeader, decodeMessage, encodeMessage } from './wire.js';

/** A TXT record that we answer for, and the zone that it makes us the authority of. */
export interface ServedRecord {
  name: string;
  value: string;
  zone: string;
  /** The zone's name servers, as its parent has them. May be empty. */
  nameServers: string[];
}

type Answer = Partial<Message<ResourceRecord>>;

const MAX_QUERY_BYTES = 4096;

function answerFrom(served: ServedRecord[], question: Question): Answer {
  const name = canonical(question.name);
  const isTransfer = question.type === TYPE.AXFR || question.type === TYPE.IXFR;
  const [closest] = served
    .filter(({ zone }) => isWithin(name, zone))
    .sort((a, b) => b.zone.length - a.zone.length);
  if (!closest || isTransfer || question.class !== CLASS.IN) return { rcode: RCODE.REFUSED };

  // With a TTL of 0, no resolver shows the CA an earlier order's values.
  const record = (owner: string, type: number, value: string): ResourceRecord => ({
    name: owner,
    type,
    class: CLASS.IN,
    ttl: 0,
    value,
  });
  const { zone } = closest;
  const nameServers = closest.nameServers.length > 0 ? closest.nameServers : [zone];
  const soa = record(zone, TYPE.SOA, nameServers[0] ?? zone);
  const values = new Set(served.filter((each) => each.name === name).map(({ value }) => value));
  const atName = [
    ...[...values].map((value) => record(name, TYPE.TXT, value)),
    ...(name === zone ? [soa, ...nameServers.map((host) => record(zone, TYPE.NS, host))] : []),
  ];
  // RFC 8482 section 4.1: one set of records is answer enough to ANY.
  const type = question.type === TYPE.ANY ? atName[0]?.type : question.type;
  const answers = atName.filter((each) => each.type === type);
  if (answers.length > 0) return { authoritative: true, answers };
  // Never NXDOMAIN, which would deny the names below too (RFC 8020), and the next order's.
  return { authoritative: true, authorities: [soa] };
}

function answerQuery(served: ServedRecord[], request: Message): Answer {
  const [question, ...further] = request.questions;
  const options = request.additionals.filter((record) => record.type === TYPE.OPT);
  if (request.opcode !== OPCODE.QUERY) return { rcode: RCODE.NOTIMP };
  if (!question || further.length > 0 || options.length > 1) return { rcode: RCODE.FORMERR };
  // A name with escapes cannot be echoed, and is none of ours.
  if (question.name.includes('\\')) return { rcode: RCODE.REFUSED };
  const ednsVersion = ((options[0]?.ttl ?? 0) >>> 16) & 0xff;
  const answer = ednsVersion === 0 ? answerFrom(served, question) : { rcode: RCODE.BADVERS };
  // Owner names are compressed to point at the question, so they keep its case too.
  return { ...answer, questions: [question] };
}

/** The reply to any bytes that arrive, or nothing if they deserve none. */
export function respond(
  served: ServedRecord[],
  bytes: Buffer,
  transport: 'udp' | 'tcp',
): Buffer | undefined {
  if (bytes.length < HEADER_BYTES || bytes.length > MAX_QUERY_BYTES) return undefined;
  const { id, opcode, recursionDesired, response } = decodeHeader(bytes);
  // Answering an answer could set two servers talking for ever.
  if (response) return undefined;
  const header = { id, opcode, recursionDesired, response: true };
  let request: Message;
  try {
    request = decodeMessage(bytes);
  } catch {
    return encodeMessage({ ...header, rcode: RCODE.FORMERR });
  }
  const answer = answerQuery(served, request);
  const edns = request.additionals.find((record) => record.type === TYPE.OPT);
  const reply = { ...header, ...answer, additionals: edns ? [ednsRecord(answer.rcode)] : [] };
  const whole = encodeMessage(reply);
  const room = Math.min(Math.max(edns?.class ?? 0, PLAIN_UDP_BYTES), EDNS_UDP_BYTES);
  if (transport === 'tcp' || whole.length <= room) return whole;
  return encodeMessage({ ...reply, truncated: true, answers: [], authorities: [] });
}
