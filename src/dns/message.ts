export const TYPE = {
  A: 1,
  NS: 2,
  CNAME: 5,
  SOA: 6,
  TXT: 16,
  AAAA: 28,
  OPT: 41,
  TSIG: 250,
  IXFR: 251,
  AXFR: 252,
  ANY: 255,
  CAA: 257,
} as const;

export const CLASS = { IN: 1, NONE: 254, ANY: 255 } as const;
export const OPCODE = { QUERY: 0, UPDATE: 5 } as const;

export const RCODE = {
  NOERROR: 0,
  FORMERR: 1,
  SERVFAIL: 2,
  NXDOMAIN: 3,
  NOTIMP: 4,
  REFUSED: 5,
  NOTAUTH: 9,
  NOTZONE: 10,
  BADVERS: 16,
} as const;

export const HEADER_BYTES = 12;
/** RFC 1035 section 4.2.1: the most that UDP carries without EDNS. */
export const PLAIN_UDP_BYTES = 512;
/** The most that fits an IPv6 packet of the smallest MTU, and so is never fragmented. */
export const EDNS_UDP_BYTES = 1232;

export function rcodeName(rcode: number): string {
  return Object.entries(RCODE).find(([, code]) => code === rcode)?.[0] ?? `code ${String(rcode)}`;
}

export interface Question {
  /** In the case it was sent in, with no final dot. */
  name: string;
  type: number;
  class: number;
}

export interface ResourceRecord extends Question {
  ttl: number;
  /**
   * An address (A, AAAA), a lower-case name (NS, CNAME, an SOA's primary), the joined strings
   * (TXT) or `flags tag value` (CAA). Empty for other types.
   */
  value: string;
}

export interface ReceivedRecord extends ResourceRecord {
  /** Where the record starts in its message. */
  offset: number;
  data: Buffer;
}

export interface Header {
  id: number;
  response: boolean;
  opcode: number;
  authoritative: boolean;
  truncated: boolean;
  recursionDesired: boolean;
  recursionAvailable: boolean;
  rcode: number;
}

export interface Message<R = ReceivedRecord> extends Header {
  questions: Question[];
  answers: R[];
  authorities: R[];
  additionals: R[];
}

/** RFC 6891 section 6.1.2: the class holds the size, and the TTL the upper bits of the rcode. */
export function ednsRecord(rcode = 0): ResourceRecord {
  return { name: '', type: TYPE.OPT, class: EDNS_UDP_BYTES, ttl: (rcode >> 4) << 24, value: '' };
}
