import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { findProgram, freePort, startBind } from '../../pebble/servers.js';
import { whyMissing } from '../../src/dns/presence.js';
import { decodeMessage } from '../../src/dns/wire.js';
import { forwardTo, never, replyTo, startFakeServer } from '../dns/fake-server.js';
import { writeScript } from '../providers/stand-ins/lego.js';
import { eventually } from '../support/cli.js';
import {
  challengeFor,
  failureOf,
  newProcess,
  rfc2136,
  solverFor,
  txtOf,
  dnsSettings,
  environmentFileOf,
} from './support.js';

const chain = (label, hops) =>
  Array.from({ length: hops }, (_, hop) => {
    const from = hop === 0 ? `_acme-challenge.${label}` : `${label}-${hop}`;
    return `${from} CNAME ${label}-${hop + 1}.example.test.`;
  });
const SHORT_WAIT = { RFC2136_PROPAGATION_TIMEOUT: '1' };
let bind;

beforeAll(async () => {
  const records = [
    '_acme-challenge.alias CNAME alias.Other.test.',
    '_acme-challenge.loop CNAME _acme-challenge.loop',
    '_acme-challenge.odd CNAME \\$\\(id\\).other.test.',
    '*.cdn CNAME edge.other.test.',
    ...chain('ten', 10),
    ...chain('eleven', 11),
  ];
  bind = await startBind({ zones: [{ name: 'example.test', records }, 'other.test'] });
});
afterAll(() => bind.stop());

async function present(settings, domain) {
  const challenge = challengeFor(domain);
  const solver = await solverFor(settings);
  await solver.present([challenge]);
  onTestFinished(() => solver.cleanUp([challenge]));
  return txtOf(challenge);
}

async function startForTest(options) {
  const server = await startBind(options);
  onTestFinished(() => server.stop());
  return server;
}

describe('records', () => {
  it("puts a wildcard's and its apex's values up together, and removes only those", async () => {
    const name = '_acme-challenge.example.test';
    bind.update(`update add ${name} 1 TXT stranger`);
    const challenges = [challengeFor('example.test'), challengeFor('*.example.test')];
    const solver = await solverFor(rfc2136(bind));
    await solver.present(challenges);
    expect(await bind.txt(name)).toEqual([...txtOf(...challenges), 'stranger'].sort());
    await solver.cleanUp(challenges);
    expect(await bind.txt(name)).toEqual(['stranger']);
  });

  it('follows a CNAME, and updates the zone that it leads to', async () => {
    const values = await present(rfc2136(bind), 'alias.example.test');
    expect(await bind.txt('alias.other.test')).toEqual(values);
  });

  it("asks the provider's own server when dnsResolver is not set", async () => {
    const values = await present(rfc2136(bind, {}, { resolvers: [] }), 'alias.example.test');
    expect(await bind.txt('alias.other.test')).toEqual(values);
  });

  it('follows ten CNAME hops', async () => {
    const values = await present(rfc2136(bind), 'ten.example.test');
    expect(await bind.txt('ten-10.example.test')).toEqual(values);
  });

  it.each([
    ['eleven', 'dns-cname-limit'],
    ['loop', 'dns-cname-limit'],
    ['odd', 'dns-cname-invalid'],
  ])('refuses the CNAME chain "%s", and has nothing to clean up', async (label, code) => {
    const challenges = [challengeFor(`${label}.example.test`)];
    const solver = await solverFor(rfc2136(bind));
    await expect(solver.present(challenges)).rejects.toMatchObject({ code });
    await solver.cleanUp(challenges);
  });

  it('stays in dnsZone when a wildcard CNAME points out of it', async () => {
    const values = await present(rfc2136(bind, {}, { zone: 'example.test' }), 'a.cdn.example.test');
    expect(await bind.txt('_acme-challenge.a.cdn.example.test')).toEqual(values);
  });

  it('refuses a name outside dnsZone', async () => {
    const attempt = present(rfc2136(bind, {}, { zone: 'other.test' }), 'www.example.test');
    await expect(attempt).rejects.toMatchObject({ code: 'dns-zone-mismatch' });
  });

  it('removes what another process left', async () => {
    const challenges = [challengeFor('alias.example.test')];
    await (await solverFor(rfc2136(bind))).present(challenges);
    await (await solverFor(rfc2136(bind))).cleanUp(challenges);
    expect(await bind.txt('alias.other.test')).toEqual([]);
  });

  it('removes its records after an interruption', async () => {
    const interrupt = new AbortController();
    const settings = rfc2136(bind, {}, { propagationWaitSeconds: 600 });
    const solver = await solverFor(settings, { signal: interrupt.signal });
    const [challenge, name] = [challengeFor('c.example.test'), '_acme-challenge.c.example.test'];
    const failure = failureOf(solver.present([challenge]));
    await eventually(async () => (await bind.txt(name)).length === 1);
    interrupt.abort();
    expect((await failure).name).toBe('AbortError');
    await solver.cleanUp([challenge]);
    expect(await bind.txt(name)).toEqual([]);
  });

  it('handles more names than one update holds', async () => {
    const challenges = Array.from({ length: 250 }, (_, n) => challengeFor(`n${n}.example.test`));
    const solver = await solverFor(rfc2136(bind));
    await solver.present(challenges);
    expect(await bind.txt('_acme-challenge.n249.example.test')).toEqual(txtOf(challenges[249]));
    await solver.cleanUp(challenges);
    expect(await bind.txt('_acme-challenge.n249.example.test')).toEqual([]);
  });

  it('allows a clean-up more time for more names, and says when that is up', async () => {
    const timeout = vi.spyOn(AbortSignal, 'timeout').mockReturnValue(AbortSignal.abort());
    onTestFinished(() => timeout.mockRestore());
    const challenges = Array.from({ length: 108 }, (_, n) => challengeFor(`t${n}.example.test`));
    await expect((await solverFor(rfc2136(bind))).cleanUp(challenges)).rejects.toMatchObject({
      code: 'timeout',
      message: expect.stringMatching(/did not finish in 10 ?m/),
    });
  });

  it('gives each name of a certificate its own server and key', async () => {
    const second = await startForTest({ zones: ['second.test'] });
    const solver = await newProcess()(rfc2136(bind), { '*.second.test': rfc2136(second) });
    const challenges = [challengeFor('p.example.test'), challengeFor('*.second.test')];
    await solver.present(challenges);
    expect(await bind.txt('_acme-challenge.p.example.test')).toEqual(txtOf(challenges[0]));
    expect(await second.txt('_acme-challenge.second.test')).toEqual(txtOf(challenges[1]));
  });
});

describe('propagation', () => {
  /** The primary at 127.0.0.1, and a secondary at 127.0.0.2 that hears of no change by itself. */
  async function startLaggingPair() {
    const records = ['@ NS lagging', 'lagging A 127.0.0.2'];
    const primary = await startForTest({ zones: [{ name: 'example.test', records }] });
    const secondary = await startForTest({
      zones: [{ name: 'example.test', primaryPort: primary.port }],
    });
    await eventually(() => secondary.txt('example.test'));
    const front = await startFakeServer({ host: '127.0.0.2', udp: forwardTo(secondary) });
    const notify = () =>
      forwardTo(secondary)(
        Buffer.from('\0\x01\x24\0\0\x01\0\0\0\0\0\0\x07example\x04test\0\0\x06\0\x01', 'latin1'),
      );
    const overrides = { resolvers: [primary.address, front.address] };
    return { primary, secondary, front, notify, overrides };
  }
  const onLinux = it.runIf(process.platform === 'linux');

  onLinux('waits until a lagging secondary has the record', async () => {
    const { primary, secondary, notify, overrides } = await startLaggingPair();
    const waits = [];
    const log = { debug: (line) => line.includes('lacks it') && waits.push(line) };
    const solver = await solverFor(rfc2136(primary, {}, overrides), { log });
    const challenge = challengeFor('example.test');
    const seenOnceReady = solver
      .present([challenge])
      .then(() => secondary.txt('_acme-challenge.example.test'));
    await eventually(() => waits.length >= 3);
    await notify();
    expect(await seenOnceReady).toEqual(txtOf(challenge));
  });

  onLinux('says which server lacked the record when time is up', async () => {
    const { primary, front, overrides } = await startLaggingPair();
    const error = await failureOf(present(rfc2136(primary, SHORT_WAIT, overrides), 'example.test'));
    expect(error.code).toBe('dns-propagation-timeout');
    expect(error.message).toContain(`${front.address} lacks it (lagging.example.test)`);
    expect(error.message).not.toContain(primary.address);
  });

  it("takes one address's word when a name server's other address is silent", async (test) => {
    const values = await present(rfc2136(bind), 'six.example.test');
    const silent = await startFakeServer({ host: '::1', udp: () => undefined }).catch(() =>
      test.skip('this host has no IPv6 loopback'),
    );
    const server = { name: 'ns', addresses: [silent, { host: '127.0.0.1', port: bind.port }] };
    const name = '_acme-challenge.six.example.test';
    expect(await whyMissing(server, { name, values }, never)).toBeUndefined();
    expect(await whyMissing(server, { name, values: ['other'] }, never)).toMatchObject({
      kind: 'absent',
    });
  });

  it("says so when a program's second value has replaced its first", async () => {
    const login = `server 127.0.0.1 ${bind.port}\\nkey hmac-sha256:${bind.key.name} ${bind.key.secret}`;
    const EXEC_PATH = writeScript(
      `printf '${login}\\nupdate delete %s TXT\\nupdate add %s 1 TXT "%s"\\nsend\\n' "$2" "$2" "$3" |
        '${findProgram('nsupdate').path}'`,
    );
    const environmentFile = environmentFileOf({ EXEC_PATH, EXEC_PROPAGATION_TIMEOUT: '0.2' });
    const dns = dnsSettings(bind, { environmentFile });
    const solver = await solverFor({ kind: 'dnsProvider', provider: 'exec', dns });
    const challenges = ['one.example.test', '*.one.example.test'].map(challengeFor);
    const error = await failureOf(solver.present(challenges));
    expect(error.message).toContain(`${bind.address} has only 1 of its 2 values`);
    expect(error.hint).toContain('seems to replace');
  });

  it('does not take a name server that is down for one that has the record', async () => {
    const propagationServers = [`127.0.0.1:${await freePort()}`];
    const attempt = present(rfc2136(bind, SHORT_WAIT, { propagationServers }), 'd.example.test');
    await expect(attempt).rejects.toThrow(`${propagationServers[0]} gave no usable answer`);
  });

  it('asks the resolvers too with dnsRecursivePropagationCheck, and only then', async () => {
    const stale = await startFakeServer({
      udp: (bytes) =>
        decodeMessage(bytes).questions[0].type === 16 ? replyTo(bytes) : forwardTo(bind)(bytes),
    });
    const resolvers = [stale.address];
    await present(rfc2136(bind, {}, { resolvers }), 'r.example.test');
    const strict = rfc2136(bind, SHORT_WAIT, { resolvers, recursivePropagationCheck: true });
    await expect(present(strict, 'r.example.test')).rejects.toThrow(`${stale.address} lacks it`);
  });

  it('needs no lookup to succeed with dnsZone and no check', async () => {
    const resolvers = [`127.0.0.1:${await freePort()}`];
    const blind = { resolvers, zone: 'example.test', propagationCheck: false };
    const values = await present(rfc2136(bind, {}, blind), 'b.example.test');
    expect(await bind.txt('_acme-challenge.b.example.test')).toEqual(values);
  });

  it('gets through views chosen by key with dnsZone and dnsPropagationServers', async () => {
    const publicPort = await freePort();
    const outside = {
      name: 'example.test',
      config: `also-notify { 127.0.0.1 port ${publicPort}; };`,
    };
    const primary = await startForTest({
      extraOptions: 'notify explicit; notify-delay 0;',
      views: [
        { name: 'outside', matchClients: 'key acme-key', zones: [outside] },
        { name: 'inside', matchClients: 'any', zones: ['example.test', 'lan.example.test'] },
      ],
    });
    const secondary = await startForTest({
      port: publicPort,
      keys: primary.keys,
      zones: [{ name: 'example.test', primaryPort: primary.port }],
      extraConfig: 'server 127.0.0.1 { keys acme-key; };',
    });
    await eventually(() => secondary.txt('example.test'));

    const unaided = await failureOf(present(rfc2136(primary, SHORT_WAIT), 'www.example.test'));
    expect(unaided.message).toContain(`${primary.address} lacks it`);
    expect(unaided.hint).toContain('dnsPropagationServers');

    const aided = { zone: 'example.test', propagationServers: [secondary.address] };
    const values = await present(rfc2136(primary, {}, aided), 'lan.example.test');
    expect(await secondary.txt('_acme-challenge.lan.example.test')).toEqual(values);
  });
});
