import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { respond } from '../../src/dns/authority.js';
import { CLASS, OPCODE, RCODE, TYPE, ednsRecord } from '../../src/dns/message.js';
import { reverseName } from '../../src/dns/names.js';
import { formatServer, parseServer } from '../../src/dns/servers.js';
import { parseAlgorithm, parseKeyFile, sign, verify } from '../../src/dns/tsig.js';
import { decodeMessage, encodeMessage } from '../../src/dns/wire.js';
import { record } from './fake-server.js';

const check = (...parts) => fc.assert(fc.property(...parts), { seed: 2136, numRuns: 300 });
const NAME = '_acme-challenge.example.test';
const bytes = fc.uint8Array({ maxLength: 200, size: 'max' }).map((array) => Buffer.from(array));
const name = fc
  .array(fc.stringMatching(/^[a-z0-9_-]{1,20}$/), { minLength: 1, maxLength: 6 })
  .map((labels) => labels.join('.'));

function queryFor(name, type, fields) {
  const questions = [{ name, type: TYPE[type], class: CLASS.IN }];
  return encodeMessage({ id: 7, recursionDesired: true, questions, ...fields });
}

/** A real message with a few bytes changed, which gets further into a parser than noise does. */
function damaged(message) {
  const change = fc.tuple(fc.nat(message.length - 1), fc.nat(255));
  return fc.array(change, { minLength: 1, maxLength: 4 }).map((changes) => {
    const copy = Buffer.from(message);
    for (const [offset, value] of changes) copy[offset] = value;
    return copy;
  });
}

describe('messages', () => {
  it('are read as they were written', () => {
    const anyRecord = fc.oneof(
      fc.tuple(name, fc.constant('TXT'), fc.string({ maxLength: 600, size: 'max' })),
      fc.tuple(name, fc.constantFrom('NS', 'CNAME', 'SOA'), name),
      fc.tuple(name, fc.constant('A'), fc.ipV4()),
    );
    check(fc.nat(0xffff), fc.array(anyRecord, { maxLength: 5 }), (id, parts) => {
      const answers = parts.map((each) => record(...each));
      expect(decodeMessage(encodeMessage({ id, answers }))).toMatchObject({ id, answers });
    });
  });

  it('give printable names or one kind of error, whatever the bytes', () => {
    const answers = [record(NAME, 'CNAME', 'a.example.test'), record(NAME, 'TXT', 'value')];
    check(fc.oneof(bytes, damaged(queryFor(NAME, 'TXT', { answers }))), (input) => {
      let message;
      try {
        message = decodeMessage(input);
      } catch (error) {
        expect(error.code).toBe('dns-malformed');
        return;
      }
      for (const each of [...message.questions, ...message.answers]) {
        expect(each.name).toMatch(/^[!-~]*$/);
      }
    });
  });

  it.each([
    ['counts beyond their length', '00010000ffffffffffffffff', 'ends too soon'],
    ['a name that points at itself', '000100000001000000000000c00c00010001', 'circle'],
    ['a name that never ends', '0001000000010000000000000161c00c00010001', 'too long'],
  ])('are refused with %s', (_, hex, reason) => {
    expect(() => decodeMessage(Buffer.from(hex, 'hex'))).toThrow(reason);
  });
});

describe('the responder', () => {
  const served = [{ name: NAME, zone: NAME, value: 'proof', nameServers: ['certs.example.test'] }];
  const ask = (...query) => decodeMessage(respond(served, queryFor(...query), 'udp'));

  it("answers as the authority, in the question's case, and offers no recursion", () => {
    const name = '_ACME-challenge.eXample.TEST';
    expect(ask(name, 'TXT')).toMatchObject({
      id: 7,
      authoritative: true,
      recursionAvailable: false,
      questions: [{ name }],
      answers: [{ name, value: 'proof' }],
      additionals: [],
    });
  });

  it('says "no such record" with its SOA', () => {
    const authorities = [{ name: NAME, type: TYPE.SOA, value: 'certs.example.test' }];
    expect(ask(NAME, 'CAA')).toMatchObject({ rcode: 0, answers: [], authorities });
  });

  it('echoes EDNS past a cookie, and refuses a later version', () => {
    const plain = queryFor(NAME, 'TXT', { additionals: [ednsRecord()] });
    const cookie = Buffer.from('000c000a00080102030405060708', 'hex');
    const reply = respond(served, Buffer.concat([plain.subarray(0, -2), cookie]), 'udp');
    expect(decodeMessage(reply)).toMatchObject({
      answers: [{ value: 'proof' }],
      additionals: [{ type: TYPE.OPT, class: 1232, ttl: 0 }],
    });
    const later = ask(NAME, 'TXT', { additionals: [{ ...ednsRecord(), ttl: 1 << 16 }] });
    expect(later).toMatchObject({ rcode: 0, answers: [], additionals: [{ ttl: 1 << 24 }] });
  });

  it.each([
    ['another name', ['example.test', 'TXT'], 'REFUSED'],
    ['the root', ['', 'NS'], 'REFUSED'],
    ['a transfer', [NAME, 'AXFR'], 'REFUSED'],
    ['an update', [NAME, 'SOA', { opcode: OPCODE.UPDATE }], 'NOTIMP'],
    ['no question', [NAME, 'TXT', { questions: [] }], 'FORMERR'],
  ])('turns down %s', (_, query, rcode) => {
    const empty = { authoritative: false, answers: [], authorities: [] };
    expect(ask(...query)).toMatchObject({ rcode: RCODE[rcode], ...empty });
  });

  it('does not answer an answer', () => {
    expect(respond(served, queryFor(NAME, 'TXT', { response: true }), 'udp')).toBeUndefined();
  });

  it('meets any bytes with silence or a small, well-formed reply', () => {
    const query = queryFor(NAME, 'TXT', { additionals: [ednsRecord()] });
    check(fc.oneof(bytes, damaged(query)), (input) => {
      const reply = respond(served, input, 'udp');
      if (reply === undefined) return;
      expect(decodeMessage(reply)).toMatchObject({ id: input.readUInt16BE(0), response: true });
      expect(reply.length).toBeLessThanOrEqual(512);
    });
  });
});

describe('TSIG', () => {
  it("accepts neither our own request nor any damage to it as the server's reply", () => {
    const key = { name: 'k', algorithm: parseAlgorithm('hmac-sha256'), secret: Buffer.from('s') };
    const { bytes: request, mac } = sign(queryFor(NAME, 'SOA'), key, 0);
    check(fc.oneof(fc.constant(request), damaged(request)), (input) => {
      let reply;
      try {
        reply = { ...decodeMessage(input), bytes: input };
      } catch {
        fc.pre(false);
      }
      expect(verify(reply, key, mac, 0).kind).not.toBe('verified');
    });
  });

  it.each(['', 'sha256', 'hmac-sha3', 'hmac-sha256-64', 'hmac-sha256-130', 'hmac-sha1-256'])(
    'has no algorithm "%s"',
    (text) => expect(parseAlgorithm(text)).toBeUndefined(),
  );

  it('reads a key file in any layout, with any comments', () => {
    const gap = fc.constantFrom(' ', '\r\n\t', ' # key "x" {\n', ' // secret\n', ' /* }; */ ');
    check(name, fc.base64String({ minLength: 4 }), gap, (name, secret, gap) => {
      const words = ['', 'key', `"${name}"`, '{', 'secret', `"//${secret}";`, 'algorithm', 'a;};'];
      expect(parseKeyFile(words.join(gap))).toEqual({
        name,
        algorithm: 'a',
        secret: `//${secret}`,
      });
    });
  });

  it('finds no key in a file that was cut short', () => {
    const text = 'key "k" { algorithm hmac-sha256; secret "c2VjcmV0"; }';
    for (let end = 0; end < text.length; end++) {
      expect(parseKeyFile(text.slice(0, end))).toBeUndefined();
    }
  });
});

describe('addresses', () => {
  it('are read as they are written', () => {
    const port = fc.integer({ min: 1, max: 65535 });
    check(fc.oneof(name, fc.ipV4(), fc.ipV6()), port, (host, port) => {
      expect(parseServer(formatServer({ host, port }))).toEqual({ host, port });
      expect(parseServer(host)).toEqual({ host, port: 53 });
    });
  });

  it.each(['', ':53', 'a:0', 'a:65536', '[a]:53', 'a b'])('do not include "%s"', (text) => {
    expect(parseServer(text)).toBeUndefined();
  });

  it('have reverse names', () => {
    expect(reverseName('2001:db8::a1')).toBe(`1.a${'.0'.repeat(22)}.8.b.d.0.1.0.0.2.ip6.arpa`);
    check(fc.ipV6(), (ip) => void expect(reverseName(ip)).toMatch(/^([\da-f]\.){32}ip6\.arpa$/));
  });
});
