// DNS as it is outside the lab: wildcard CNAMEs, servers that are down or late, and small buffers.
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { freePort, startBind } from '../../pebble/servers.js';
import { RCODE } from '../../src/dns/message.js';
import { forwardTo, replyTo, startFakeServer } from '../dns/fake-server.js';
import { writeScript } from '../providers/stand-ins/lego.js';
import { challengeFor, dnsSettings, environmentFileOf, failureOf } from './support.js';
import { rfc2136, solverFor, txtOf, variablesOf, writeSecret } from './support.js';

const SHORT_WAIT = { RFC2136_PROPAGATION_TIMEOUT: '0.5' };
const OPCODE_UPDATE = 5;
let bind;

beforeAll(async () => {
  const records = [
    '*.home CNAME box.dyn.test.',
    'home A 127.0.0.1',
    '_acme-challenge.meant.home CNAME meant.other.test.',
    '_acme-challenge.hop CNAME hop.home',
  ];
  const closed = 'allow-update { none; };';
  bind = await startBind({
    zones: [
      { name: 'example.test', records },
      { name: 'dyn.test', policy: closed },
      { name: 'closed.test', policy: closed, records: '*.lan CNAME lan.other.test.' },
      'other.test',
    ],
  });
});
afterAll(() => bind.stop());

async function present(settings, domain, options) {
  const challenge = challengeFor(domain);
  const solver = await solverFor(settings, options);
  onTestFinished(() => solver.cleanUp([challenge]).catch(() => undefined));
  await solver.present([challenge]);
  return txtOf(challenge);
}

describe('a wildcard CNAME', () => {
  it.each([
    ['*.home', '_acme-challenge.home.example.test'],
    ['nas.home', '_acme-challenge.nas.home.example.test'],
    ['hop', 'hop.home.example.test'],
    ['meant.home', 'meant.other.test'],
  ])('is not followed, unlike one at the name: %s is proved at %s', async (label, name) => {
    const values = await present(rfc2136(bind), `${label}.example.test`);
    expect(await bind.txt(name)).toEqual(values);
    expect(bind.output()).not.toContain("update 'dyn.test/IN' denied");
  });

  it('is followed after all when only its target can be written to', async () => {
    const values = await present(rfc2136(bind), 'a.lan.closed.test');
    expect(await bind.txt('lan.other.test')).toEqual(values);
  });

  it('has a value at its target removed by a later run', async () => {
    const challenge = challengeFor('b.lan.closed.test');
    await (await solverFor(rfc2136(bind))).present([challenge]);
    expect(await bind.txt('lan.other.test')).toEqual(txtOf(challenge));
    await (await solverFor(rfc2136(bind))).cleanUp([challenge]);
    expect(await bind.txt('lan.other.test')).toEqual([]);
  });

  it('is never followed by a provider whose removal would empty its target', async () => {
    const provider = writeSecret(`module.exports = () => ({ removesWholeName: true, remove() {},
      add([{ name }]) { if (name.startsWith('_')) throw new Error('refused'); } });`);
    const dns = dnsSettings(bind, { propagationCheck: false, propagationWaitSeconds: 0 });
    const attempt = present({ kind: 'dnsProvider', provider, dns }, 'd.home.example.test');
    await expect(attempt).rejects.toThrow('refused');
  });

  it("does not hide the own zone's error when its target fails too", async () => {
    const settings = rfc2136(bind, { RFC2136_TSIG_KEY: undefined, RFC2136_TSIG_SECRET: undefined });
    const { message } = await failureOf(present(settings, 'b.home.example.test'));
    expect(message).toContain('no unsigned changes to example.test');
  });
});

describe('LEGO_DISABLE_CNAME_SUPPORT', () => {
  const disabled = { LEGO_DISABLE_CNAME_SUPPORT: 'true' };

  it('has the record written at its own name under a wildcard CNAME', async () => {
    const values = await present(rfc2136(bind, disabled), 'c.home.example.test');
    expect(await bind.txt('_acme-challenge.c.home.example.test')).toEqual(values);
  });

  it('gives a program the own name, and looks for the value where the CNAME leads', async () => {
    const EXEC_PATH = writeScript('[ "$2" = _acme-challenge.meant.home.example.test. ]');
    const variables = { ...disabled, EXEC_PATH, EXEC_PROPAGATION_TIMEOUT: '0.2' };
    const dns = dnsSettings(bind, { environmentFile: environmentFileOf(variables) });
    const settings = { kind: 'dnsProvider', provider: 'exec', dns };
    await expect(present(settings, 'meant.home.example.test')).rejects.toThrow(
      'the TXT record at meant.other.test is not everywhere',
    );
  });
});

describe('RFC2136_ZONES', () => {
  it('chooses the closest of its zones, with no look-up', async () => {
    const resolvers = [`127.0.0.1:${await freePort()}`];
    const zones = { RFC2136_ZONES: 'test, Example.test.,other.test' };
    const settings = rfc2136(bind, zones, { resolvers, propagationCheck: false });
    const values = await present(settings, 'z.example.test');
    expect(await bind.txt('_acme-challenge.z.example.test')).toEqual(values);
  });

  it('refuses a name in none of them', async () => {
    const settings = rfc2136(bind, { DNSUPDATE_ZONES: 'other.test' });
    const { code, message } = await failureOf(present(settings, 'z.example.test'));
    expect([code, message]).toEqual([
      'dns-zone-mismatch',
      expect.stringContaining('DNSUPDATE_ZONES'),
    ]);
  });
});

it("warns of lego's GSS variables, and refuses GSS-TSIG itself", async () => {
  const warn = vi.fn();
  await solverFor(rfc2136(bind, { RFC2136_TSIG_GSS_REALM: 'EXAMPLE.TEST' }), { log: { warn } });
  expect(warn.mock.calls[0][0]).toMatch(/^RFC2136_TSIG_GSS_REALM in .* is ignored/);
  const gss = rfc2136(bind, { RFC2136_TSIG_ALGORITHM: 'gss-tsig.', RFC2136_TSIG_KEY: undefined });
  await expect(solverFor(gss)).rejects.toThrow('GSS-TSIG');
});

it('sends no second update with a secret that the server has refused', async () => {
  let updates = 0;
  const counted = await startFakeServer({
    udp(bytes) {
      if (bytes[2] >> 3 === OPCODE_UPDATE) updates++;
      return forwardTo(bind)(bytes);
    },
  });
  const wrong = { RFC2136_NAMESERVER: counted.address, RFC2136_TSIG_SECRET: btoa('wrong') };
  const solver = await solverFor(rfc2136(bind, wrong));
  const codeFor = async (domain) => (await failureOf(solver.present([challengeFor(domain)]))).code;
  expect(await codeFor('r.example.test')).toBe('tsig-bad-secret');
  const sent = updates;
  expect([await codeFor('r.other.test'), updates]).toEqual(['tsig-bad-secret', sent]);
  expect(sent).toBeGreaterThan(0);
});

it('sends an update above 512 bytes by TCP, to a server with no larger buffer', async () => {
  const small = await startFakeServer({
    udp: (bytes) =>
      bytes.length > 512 ? replyTo(bytes, { rcode: RCODE.FORMERR }) : forwardTo(bind)(bytes),
    tcp: forwardTo(bind),
  });
  const challenges = Array.from({ length: 7 }, (_, n) => challengeFor(`big${n}.example.test`));
  const solver = await solverFor(rfc2136(bind, { RFC2136_NAMESERVER: small.address }));
  await solver.present(challenges);
  expect(await bind.txt('_acme-challenge.big6.example.test')).toEqual(txtOf(challenges[6]));
});

describe('a name server that is down', () => {
  it.runIf(process.platform === 'linux')(
    'costs a warning if the other has the record',
    async () => {
      const records = ['@ NS down', 'down A 127.0.0.2'];
      const primary = await startBind({ zones: [{ name: 'example.test', records }] });
      onTestFinished(() => primary.stop());
      const down = `127.0.0.2:${await freePort()}`;
      const settings = rfc2136(primary, SHORT_WAIT, { resolvers: [primary.address, down] });
      const warn = vi.fn();
      const solver = await solverFor(settings, { log: { warn } });
      await solver.present([challengeFor('example.test')]);
      expect(warn.mock.calls).toEqual([
        [
          expect.stringContaining('down.example.test'),
          expect.objectContaining({ code: 'dns-server-down' }),
        ],
      ]);
    },
  );

  it('is asked about few of many names when it is silent', async () => {
    const asked = new Set();
    const silent = await startFakeServer({
      udp: (bytes) => void asked.add(bytes.toString('hex', 12)),
    });
    const propagationServers = [bind.address, silent.address];
    const solver = await solverFor(rfc2136(bind, SHORT_WAIT, { propagationServers }));
    await solver.present(Array.from({ length: 60 }, (_, n) => challengeFor(`m${n}.example.test`)));
    expect(asked.size).toBeLessThanOrEqual(16);
  });

  it('does not excuse another that answers and lacks the record', async () => {
    const stale = await startFakeServer({ udp: (bytes) => replyTo(bytes) });
    const propagationServers = [bind.address, `127.0.0.1:${await freePort()}`, stale.address];
    const attempt = present(rfc2136(bind, SHORT_WAIT, { propagationServers }), 'e.example.test');
    await expect(attempt).rejects.toThrow(`${stale.address} lacks it`);
  });
});

describe('the settling time', () => {
  async function settlingOf(provider, variables, propagationWaitSeconds) {
    const environmentFile = environmentFileOf(variables);
    const dns = dnsSettings(bind, {
      environmentFile,
      propagationCheck: false,
      propagationWaitSeconds,
    });
    const interrupt = new AbortController();
    let seconds = 0;
    function debug(line) {
      seconds = Number(/settle for (\d+) s/.exec(line)?.[1] ?? seconds);
      if (seconds > 0) interrupt.abort();
    }
    const options = { log: { debug }, signal: interrupt.signal };
    await present({ kind: 'dnsProvider', provider, dns }, 's.example.test', options).catch(
      (error) => {
        if (!interrupt.signal.aborted) throw error;
      },
    );
    return seconds;
  }

  it('applies to programs and modules, and gives way to dnsPropagationWait', async () => {
    const EXEC_PATH = writeScript('true');
    expect(await settlingOf('exec', { EXEC_PATH })).toBe(2);
    expect(await settlingOf('exec', { EXEC_PATH }, 7)).toBe(7);
    expect(await settlingOf('exec', { EXEC_PATH }, 0)).toBe(0);
    const module = writeSecret('module.exports = () => ({ add() {}, remove() {} });');
    expect(await settlingOf(module, {})).toBe(2);
  });

  it('does not apply to rfc2136', async () => {
    expect(await settlingOf('rfc2136', variablesOf(bind))).toBe(0);
  });
});
