import { randomBytes } from 'node:crypto';
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { freePort, startBind } from '../../pebble/servers.js';
import { providerContract } from '../../providers/contract.js';
import factory from '../../providers/rfc2136.js';
import { RCODE } from '../../src/dns/message.js';
import { decodeHeader } from '../../src/dns/wire.js';
import { forwardTo, replyTo, startFakeServer } from '../dns/fake-server.js';
import { startKnot } from './knot.js';
import {
  challengeFor,
  failureOf,
  rfc2136,
  solverFor,
  txtOf,
  variablesOf,
  writeSecret,
} from './support.js';

const ALGORITHMS = ['md5', 'sha1', 'sha224', 'sha256', 'sha384', 'sha512', 'sha256-128', 'md5-80'];
const NO_KEY = { RFC2136_TSIG_KEY: undefined, RFC2136_TSIG_SECRET: undefined };
const WRONG_SECRET = randomBytes(32).toString('base64');
const servers = {};

beforeAll(async () => {
  servers.BIND = await startBind({
    keys: [
      { name: 'acme-key' },
      ...ALGORITHMS.map((name) => ({ name, algorithm: `hmac-${name}` })),
    ],
    zones: [
      'example.test',
      { name: 'closed.test', policy: 'allow-update { none; };' },
      { name: 'open.test', policy: 'allow-update { 127.0.0.1; };' },
    ],
  });
  servers.Knot = await startKnot();
});
afterAll(() => Promise.all(Object.values(servers).map((server) => server.stop())));
afterEach(() => void vi.restoreAllMocks().unstubAllEnvs());

async function expectRoundTrip(settings, zone = 'example.test', server = servers.BIND) {
  const challenge = challengeFor(`${randomBytes(4).toString('hex')}.${zone}`);
  const solver = await solverFor(settings);
  await solver.present([challenge]);
  expect(await server.txt(`_acme-challenge.${challenge.domain}`)).toEqual(txtOf(challenge));
  await solver.cleanUp([challenge]);
  expect(await server.txt(`_acme-challenge.${challenge.domain}`)).toEqual([]);
}

function refusalOf(settings, domain = 'example.test') {
  return failureOf(solverFor(settings).then((solver) => solver.present([challengeFor(domain)])));
}

describe.each(['BIND', 'Knot'])('against %s', (name) => {
  for (const contractCase of providerContract) {
    it(contractCase.name, () =>
      contractCase.run({
        factory,
        zone: 'example.test',
        credentials: variablesOf(servers[name]),
        refusedCredentials: { RFC2136_TSIG_SECRET: WRONG_SECRET },
        lookUp: servers[name].txt,
      }),
    );
  }

  it('finds the zone, adds, checks and removes', () =>
    expectRoundTrip(rfc2136(servers[name]), 'example.test', servers[name]));

  it('tells a wrong key name, and where it is set', async () => {
    const settings = rfc2136(servers[name], { RFC2136_TSIG_KEY: 'other-key' });
    const error = await refusalOf(settings);
    expect(error.message).toMatch(/no TSIG key named "other-key".*\(BADKEY\)/);
    expect(error.hint).toContain(`RFC2136_TSIG_KEY in ${settings.dns.environmentFile}`);
  });

  it('tells a wrong secret without showing it', async () => {
    const error = await refusalOf(rfc2136(servers[name], { RFC2136_TSIG_SECRET: WRONG_SECRET }));
    expect(error.message).toContain('BADSIG');
    expect(error.hint).toContain('RFC2136_TSIG_SECRET in');
    expect(error.message + error.hint).not.toContain(WRONG_SECRET);
  });

  it('tells a wrong clock, and by how much', async () => {
    const realNow = Date.now;
    vi.spyOn(Date, 'now').mockImplementation(() => realNow() - 3_650_000);
    const error = await refusalOf(rfc2136(servers[name]));
    expect(error.message).toMatch(/its clock is 36\d\d seconds ahead of this host's \(BADTIME\)/);
  });
});

describe('keys', () => {
  const withKey = (name, algorithm) => {
    const key = servers.BIND.keys.find((each) => each.name === name);
    return rfc2136({ ...servers.BIND, key }, { RFC2136_TSIG_ALGORITHM: algorithm });
  };

  it.each([
    ...ALGORITHMS.map((name) => [`hmac-${name}`, name]),
    ['hmac-sha256.', 'sha256'],
    ['HMAC-SHA256', 'sha256'],
    ['hmac-md5.sig-alg.reg.int.', 'md5'],
  ])('signs with %s', (algorithm, name) => expectRoundTrip(withKey(name, algorithm)));

  it('takes hmac-sha1 when no algorithm is set, as lego does', () =>
    expectRoundTrip(withKey('sha1', undefined)));

  it('takes the key name in any case, with a final dot', () =>
    expectRoundTrip(rfc2136(servers.BIND, { RFC2136_TSIG_KEY: 'ACME-Key.' })));

  it('reads the DNSUPDATE_ names', () => {
    const renamed = Object.entries(variablesOf(servers.BIND)).flatMap(([name, value]) => [
      [name, undefined],
      [name.replace('RFC2136', 'DNSUPDATE'), value],
    ]);
    return expectRoundTrip(rfc2136(servers.BIND, Object.fromEntries(renamed)));
  });

  it('reads a key file named in the environment file or in credentialFiles', async () => {
    const { name, algorithm, secret } = servers.BIND.key;
    const path = writeSecret(
      `key "${name}" {\n\talgorithm ${algorithm};\n\tsecret "${secret}";\n};\n`,
    );
    await expectRoundTrip(rfc2136(servers.BIND, { ...NO_KEY, DNSUPDATE_TSIG_FILE: path }));
    const credentialFiles = { RFC2136_TSIG_FILE: path };
    await expectRoundTrip(rfc2136(servers.BIND, NO_KEY, { credentialFiles }));
  });

  it("prefers the certificate's own key to a key file in the environment", () => {
    vi.stubEnv('RFC2136_TSIG_FILE', writeSecret('key x { algorithm hmac-md5; secret "eA=="; };'));
    return expectRoundTrip(rfc2136(servers.BIND));
  });

  it('sends unsigned updates when there is no key', async () => {
    await expectRoundTrip(rfc2136(servers.BIND, NO_KEY), 'open.test');
    expect((await refusalOf(rfc2136(servers.BIND, NO_KEY))).message).toContain('no unsigned');
  });

  it.each([
    ['RFC2136_NAMESERVER', 'udp://marked/'],
    ['RFC2136_TSIG_KEY', 'marked/secret='],
    ['RFC2136_TSIG_ALGORITHM', 'marked'],
    ['RFC2136_TSIG_SECRET', 'marked!'],
    ['RFC2136_TSIG_SECRET', undefined],
    ['RFC2136_TSIG_FILE', writeSecret('secret "marked";')],
  ])('refuses an unusable %s before any network use, and does not show it', async (name, value) => {
    const error = await failureOf(solverFor(rfc2136(servers.BIND, { [name]: value })));
    expect(error.message).toContain(name);
    expect(error.message + error.hint).not.toContain('marked');
  });

  it('removes its records from one zone although another refuses', async () => {
    const [closed, open] = ['closed.test', 'left.example.test'].map(challengeFor);
    const solver = await solverFor(rfc2136(servers.BIND));
    await solver.present([open]);
    await failureOf(solver.present([closed]));
    expect((await failureOf(solver.cleanUp([closed, open]))).code).toBe('dns-update-refused');
    expect(await servers.BIND.txt('_acme-challenge.left.example.test')).toEqual([]);
  });

  it('tells a zone that the key may not change from one that the server lacks', async () => {
    expect((await refusalOf(rfc2136(servers.BIND), 'closed.test')).code).toBe('dns-update-refused');
    const elsewhere = rfc2136(servers.BIND, {}, { zone: 'elsewhere.test' });
    expect((await refusalOf(elsewhere, 'elsewhere.test')).code).toBe('dns-update-wrong-zone');
  });
});

describe('on a faulty path to the server', () => {
  const through = async (handlers, variables) => {
    const { address } = await startFakeServer(handlers);
    return rfc2136(servers.BIND, { RFC2136_NAMESERVER: address, ...variables });
  };
  /** Passes queries on, and gives updates to `handler`. */
  const onUpdate = (handler) => (bytes) =>
    decodeHeader(bytes).opcode === 0 ? forwardTo(servers.BIND)(bytes) : handler(bytes);

  it('sends again when a reply is lost, to a server on UDP alone', async () => {
    let updates = 0;
    const udp = onUpdate(async (bytes) => {
      const reply = await forwardTo(servers.BIND)(bytes);
      return ++updates === 1 ? undefined : reply;
    });
    await expectRoundTrip(await through({ udp }));
    expect(updates).toBeGreaterThanOrEqual(3);
  });

  it('goes over to TCP when a reply is truncated', async () => {
    const udp = (bytes) => replyTo(bytes, { truncated: true });
    await expectRoundTrip(await through({ udp, tcp: forwardTo(servers.BIND) }));
  });

  it('works with a server on TCP alone', async () => {
    await expectRoundTrip(await through({ tcp: forwardTo(servers.BIND) }));
  });

  it('tries again after SERVFAIL', async () => {
    let updates = 0;
    const udp = onUpdate((bytes) =>
      ++updates === 1 ? replyTo(bytes, { rcode: RCODE.SERVFAIL }) : forwardTo(servers.BIND)(bytes),
    );
    await expectRoundTrip(await through({ udp }));
  });

  it('does not believe a success that is not signed', async () => {
    const error = await refusalOf(await through({ udp: (bytes) => replyTo(bytes) }));
    expect(error.message).toContain('its reply is not signed');
  });

  it('does not believe a refusal that was changed into a success', async () => {
    const udp = async (bytes) => {
      const reply = await forwardTo(servers.BIND)(bytes);
      reply[3] &= 0xf0;
      return reply;
    };
    const error = await refusalOf(await through({ udp }), 'closed.test');
    expect(error.message).toContain('has a wrong signature');
  });

  it('gives up on a server that hangs', async () => {
    const silent = () => undefined;
    const settings = await through({ udp: silent, tcp: silent }, { RFC2136_DNS_TIMEOUT: '0.3' });
    expect((await refusalOf(settings)).message).toMatch(/no usable answer: timed out/);
  });

  it('says so when nothing listens', async () => {
    const address = `127.0.0.1:${await freePort()}`;
    const error = await refusalOf(rfc2136(servers.BIND, { RFC2136_NAMESERVER: address }));
    expect(error.message).toContain(`${address} gave no usable answer: nothing listens there`);
  });
});
