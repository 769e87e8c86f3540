import { createHash } from 'node:crypto';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { accepts } from '../../pebble/ports.js';
import { freePort, startBind } from '../../pebble/servers.js';
import { MAX_CONNECTIONS } from '../../src/challenges/shared-listener.js';
import { startFakeServer } from '../dns/fake-server.js';
import { eventually } from '../support/cli.js';
import { challengeFor, dnsSettings, failureOf, newProcess, solverFor, txtOf } from './support.js';

const host = '127.0.0.1';
let bind, port;

beforeAll(async () => {
  const records = [
    '_acme-challenge NS certs.example.test.',
    'acme NS certs.example.test.',
    '_acme-challenge.alias CNAME alias.deep.acme',
  ];
  bind = await startBind({ zones: [{ name: 'example.test', records }] });
});
afterAll(() => bind.stop());
beforeEach(async () => void (port = await freePort()));

const settings = (kind, dns) => ({ kind, address: { host, port }, dns: dnsSettings(bind, dns) });
const get = (path) => fetch(`http://${host}:${port}${path}`, { headers: { connection: 'close' } });

async function handshake(servername, ALPNProtocols = ['acme-tls/1']) {
  const socket = tls.connect({ host, port, servername, ALPNProtocols, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const result = { protocol: socket.alpnProtocol, ...socket.getPeerCertificate() };
  socket.destroy();
  return result;
}

function resolver() {
  const client = new Resolver();
  client.setServers([`${host}:${port}`]);
  return client;
}

function connect() {
  const socket = net.connect(port, host).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  return socket.resume();
}

const PROVES = {
  listenHTTP: async ({ token, keyAuthorization }) =>
    (await (await get(`/.well-known/acme-challenge/${token}`)).text()) === keyAuthorization,
  listenTLS: async ({ domain, keyAuthorization }) =>
    (await handshake(domain)).raw.includes(createHash('sha256').update(keyAuthorization).digest()),
  listenDNS: async (challenge) => {
    const values = await resolver().resolveTxt(`_acme-challenge.${challenge.domain}`);
    return values.flat().includes(txtOf(challenge)[0]);
  },
};

describe.each(Object.entries(PROVES))('%s', (kind, proves) => {
  it('is shared by all jobs, and open only while one has an answer up', async () => {
    const open = newProcess();
    const [first, second] = [await open(settings(kind)), await open(settings(kind))];
    const [a, b] = [challengeFor('a.example.test'), challengeFor('b.example.test')];
    expect(await accepts(port)).toBe(false);
    await Promise.all([first.present([a]), second.present([b])]);
    expect([await proves(a), await proves(b)]).toEqual([true, true]);
    await first.cleanUp([a]);
    expect([await proves(a).catch(() => false), await proves(b)]).toEqual([false, true]);
    await Promise.all([second.cleanUp([b]), first.present([a])]);
    expect(await proves(a)).toBe(true);
    await first.cleanUp([a]);
    expect(await accepts(port)).toBe(false);
  });

  it('takes one clean-up, by any solver, for any number of presents', async () => {
    const open = newProcess();
    const [first, second] = [await open(settings(kind)), await open(settings(kind))];
    const challenges = [challengeFor('example.test')];
    await first.present(challenges);
    await first.present(challenges);
    await second.cleanUp(challenges);
    expect(await accepts(port)).toBe(false);
    await second.cleanUp(challenges);
  });

  it('answers the CA behind more idle connections than it keeps, and after rubbish', async () => {
    const [solver, challenge] = [await solverFor(settings(kind)), challengeFor('example.test')];
    await solver.present([challenge]);
    const idle = [];
    while (idle.length < MAX_CONNECTIONS + 20) {
      idle.push(connect());
      await once(idle.at(-1), 'connect');
    }
    const rubbish = connect().end('\0\x03<html>\r\n\r\n');
    await eventually(() => rubbish.destroyed);
    expect(await proves(challenge)).toBe(true);
    await eventually(() => idle[0].destroyed);
    await solver.cleanUp([challenge]);
    await eventually(() => idle.every((socket) => socket.destroyed));
  });
});

describe('listenHTTP', () => {
  it('serves nothing but its answers, on every address if no host is given', async () => {
    const solver = await solverFor({ kind: 'listenHTTP', address: { port } });
    await solver.present([challengeFor('example.test')]);
    for (const path of ['/', '/.well-known/acme-challenge/', '/.well-known/acme-challenge/x']) {
      expect((await get(path)).status).toBe(404);
    }
  });

  it('drops a connection that sends its request too slowly', async () => {
    await (await solverFor(settings('listenHTTP'))).present([challengeFor('example.test')]);
    const socket = connect();
    socket.write('GET / HTTP/1.1\r\nHost: ');
    const trickle = setInterval(() => socket.write('a'), 200);
    onTestFinished(() => clearInterval(trickle));
    expect(await eventually(() => socket.destroyed)).toBe(true);
  });

  it('waits for a port that another run is about to give up', async () => {
    const other = await solverFor(settings('listenHTTP'));
    const solver = await solverFor(settings('listenHTTP'));
    const [theirs, ours] = [challengeFor('a.example.test'), challengeFor('b.example.test')];
    await other.present([theirs]);
    const presenting = solver.present([ours]);
    expect(await PROVES.listenHTTP(theirs)).toBe(true);
    await other.cleanUp([theirs]);
    await presenting;
    expect(await PROVES.listenHTTP(ours)).toBe(true);
  });
});

describe('listenTLS', () => {
  it.each([
    ['example.test', 'example.test', 'DNS:example.test'],
    ['192.0.2.7', '7.2.0.192.in-addr.arpa', 'IP Address:192.0.2.7'],
    ['::1', `1${'.0'.repeat(31)}.ip6.arpa`, 'IP Address:0:0:0:0:0:0:0:1'],
  ])('presents a certificate for %s alone', async (domain, servername, subjectaltname) => {
    await (await solverFor(settings('listenTLS'))).present([challengeFor(domain)]);
    expect(await handshake(servername)).toMatchObject({ protocol: 'acme-tls/1', subjectaltname });
  });

  it('refuses other names and other protocols', async () => {
    await (await solverFor(settings('listenTLS'))).present([challengeFor('example.test')]);
    await expect(handshake('other.test')).rejects.toThrow();
    await expect(handshake('example.test', ['h2'])).rejects.toThrow();
  });

  it('lets two orders for one name take turns', async () => {
    const solver = await solverFor(settings('listenTLS'));
    const [first, second] = [challengeFor('example.test'), challengeFor('example.test')];
    await solver.present([first]);
    const presenting = solver.present([second]);
    await solver.cleanUp([challengeFor('example.test')]);
    expect(await PROVES.listenTLS(first)).toBe(true);
    await solver.cleanUp([first]);
    await presenting;
    expect(await PROVES.listenTLS(second)).toBe(true);
  });
});

describe('listenDNS', () => {
  it('gives the name servers that the parent zone has for it', async () => {
    await (await solverFor(settings('listenDNS'))).present([challengeFor('*.example.test')]);
    const name = '_acme-challenge.example.test';
    expect(await resolver().resolveNs(name)).toEqual(['certs.example.test']);
    expect(await resolver().resolveSoa(name)).toMatchObject({ nsname: 'certs.example.test' });
  });

  it('answers where a CNAME leads, as the authority of dnsZone', async () => {
    const challenge = challengeFor('alias.example.test');
    const solver = await solverFor(settings('listenDNS', { zone: 'acme.example.test' }));
    await solver.present([challenge]);
    expect(await resolver().resolveTxt('alias.deep.acme.example.test')).toEqual([txtOf(challenge)]);
    expect(await resolver().resolveNs('acme.example.test')).toEqual(['certs.example.test']);
    await expect(resolver().resolve4('deep.acme.example.test')).rejects.toThrow('ENODATA');
  });

  it('points to the delegation when the resolvers never see the record', async () => {
    // Each reading of the clock takes ten seconds off the wait.
    let now = performance.now();
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 10_000));
    onTestFinished(() => clock.mockRestore());
    const solver = await solverFor(settings('listenDNS', { recursivePropagationCheck: true }));
    const error = await failureOf(solver.present([challengeFor('lost.example.test')]));
    expect(error.code).toBe('dns-propagation-timeout');
    expect(error.hint).toContain('delegated to this host');
  });

  it('has more values than UDP holds fetched by TCP', async () => {
    const challenges = Array.from({ length: 40 }, () => challengeFor('example.test'));
    await (await solverFor(settings('listenDNS'))).present(challenges);
    const values = await resolver().resolveTxt('_acme-challenge.example.test');
    expect(values.flat().sort()).toEqual(txtOf(...challenges));
  });

  it('names a port that another program keeps, and leaves nothing open', async () => {
    await startFakeServer({ port, udp: () => undefined });
    const solver = await solverFor(settings('listenDNS'));
    const error = await failureOf(solver.present([challengeFor('example.test')]));
    expect(error.code).toBe('port-in-use');
    expect(error.message).toContain(`listenDNS cannot open ${host}:${port}`);
    expect(await accepts(port)).toBe(false);
  });
});
