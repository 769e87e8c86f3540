import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { freePort, startBind } from '../../pebble/servers.js';
import { decodeMessage } from '../../src/dns/wire.js';
import { RCODE } from '../../src/dns/message.js';
import { lookUp, lookUpCaa } from '../../src/dns/query.js';
import { findNameServers, findZone } from '../../src/dns/zones.js';
import { never, record, replyTo, startFakeServer } from './fake-server.js';

let bind, resolver;

beforeAll(async () => {
  const records = [
    '@ CAA 128 Issue "ca.test; policy=a b"',
    'six AAAA 2001:db8::1',
    'alias CNAME other.test.',
    'away NS ns.other.test.',
    ...Array.from({ length: 40 }, (_, n) => `big TXT "${'x'.repeat(60)}" "${n}"`),
  ];
  bind = await startBind({
    zones: [{ name: 'example.test', records, wildcard: false }, 'sub.example.test', 'other.test'],
  });
  resolver = { resolvers: [bind.address], signal: never };
});
afterAll(() => bind.stop());

describe('against BIND', () => {
  it('looks up addresses, also through a CNAME into another zone', async () => {
    expect(await lookUp('Six.example.test.', 'AAAA', resolver)).toEqual(['2001:db8::1']);
    expect(await lookUp('alias.example.test', 'A', resolver)).toEqual(['127.0.0.1']);
    expect(await lookUp('none.example.test', 'A', resolver)).toEqual([]);
  });

  it('reads CAA records', async () => {
    expect(await lookUpCaa('example.test', resolver)).toEqual([
      { critical: true, tag: 'issue', value: 'ca.test; policy=a b' },
    ]);
  });

  it('fetches an answer that UDP cannot hold', async () => {
    expect(await lookUp('big.example.test', 'TXT', resolver)).toHaveLength(40);
  });

  it('passes over a resolver that is down, and takes one by host name', async () => {
    const resolvers = [`127.0.0.1:${await freePort()}`, `localhost:${bind.port}`];
    expect(await lookUp('example.test', 'A', { ...resolver, resolvers })).toEqual(['127.0.0.1']);
  });

  it.each([
    ['example.test', 'example.test'],
    ['_acme-challenge.a.b.example.test', 'example.test'],
    ['_acme-challenge.sub.example.test', 'sub.example.test'],
    ['alias.example.test', 'example.test'],
  ])('finds that %s is in %s', async (name, zone) => {
    expect(await findZone(name, resolver)).toBe(zone);
  });

  it.each([
    ['unknown.test', 'REFUSED'],
    ['a.away.example.test', 'a referral'],
  ])('does not guess the zone of %s', async (name, reason) => {
    await expect(findZone(name, resolver)).rejects.toThrow(reason);
  });

  it('asks a name server on the port that it is configured with', async () => {
    expect(await findNameServers('example.test', resolver)).toEqual([
      { name: 'ns.example.test', addresses: [{ host: '127.0.0.1', port: bind.port }] },
    ]);
  });
});

describe('against a faulty server', () => {
  const answer = (bytes, address, fields) =>
    replyTo(bytes, { answers: [record('a.test', 'A', address)], ...fields });
  const truncate = (bytes) => replyTo(bytes, { truncated: true });
  const lookUpAt = async (handlers, options) => {
    const { address } = await startFakeServer(handlers);
    return lookUp('a.test', 'A', { resolvers: [address], signal: never, ...options });
  };

  it('ignores noise, and replies with another id or question', async () => {
    const udp = (bytes) => [
      Buffer.from('<html>Bad gateway</html>'),
      answer(bytes, '192.0.2.1', { id: bytes.readUInt16BE(0) ^ 1 }),
      answer(bytes, '192.0.2.2', { questions: [record('b.test', 'A')] }),
      answer(bytes, '192.0.2.3'),
    ];
    expect(await lookUpAt({ udp })).toEqual(['192.0.2.3']);
  });

  it('asks again without EDNS if the server has none', async () => {
    const udp = (bytes) =>
      decodeMessage(bytes).additionals.length > 0
        ? replyTo(bytes, { rcode: RCODE.FORMERR, questions: [] })
        : answer(bytes, '192.0.2.1');
    expect(await lookUpAt({ udp })).toEqual(['192.0.2.1']);
  });

  it.each([
    ['cuts its reply short', { udp: (bytes) => answer(bytes, '192.0.2.1').subarray(0, -2) }],
    ['truncates, and has no TCP', { udp: truncate }],
    ['drops the connection', { udp: truncate, tcp: (_, socket) => void socket.destroy() }],
    ['sends HTML', { udp: truncate, tcp: (_, socket) => void socket.write('<p>'.repeat(1e5)) }],
    ['hangs', { udp: () => undefined, tcp: () => undefined }],
  ])('names a server that %s', async (_, handlers) => {
    await expect(lookUpAt(handlers, { timeoutMs: 1000 })).rejects.toThrow(
      /^the DNS server 127.0.0.1:\d+ gave no usable answer: /,
    );
  });

  it('stops waiting when it is cancelled', async () => {
    const cancel = new AbortController();
    const attempt = lookUpAt({ udp: () => cancel.abort() }, { signal: cancel.signal });
    await expect(attempt).rejects.toMatchObject({ name: 'AbortError' });
  });
});
