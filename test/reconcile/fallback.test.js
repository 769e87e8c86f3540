import { rmSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { openFileStore } from '../../src/state/files.js';
import { readHistory } from '../../src/state/history.js';
import { DAY, HOUR, MINUTE } from '../plan/fixtures.js';
import { certkeep } from '../support/cli.js';
import { limited, namesOf, ordersAt, takeDown, useCas } from './cas.js';
import { NAME } from './support.js';

const lab = useCas(2);
const DAEMON = { mode: 'daemon' };
const withFallback = (more) => lab.host({ fallback: [lab.cas[1].settings], ...more });

/** Pebble's clock does not move, so after such a jump even a new certificate is near its end. */
function nearlyExpire(host, name, left) {
  host.now = Date.parse(host.leaf(name).validTo) - left;
}

test('with the first CA down, a placeholder and a revoked certificate come from the second', async () => {
  const [home, second] = lab.cas;
  const host = withFallback();
  const certs = { 'revoked.example.test': {}, 'sound.example.test': {} };
  const before = await host.start(certs);
  await before.runAll();
  await before.engine.revoke(before.config.certs[0], 'superseded');
  const end = takeDown(home.relay);

  const { runAll } = await host.start({ ...certs, [NAME]: {} });
  expect(await runAll({ force: true })).toMatchObject([
    { action: 'issued', status: { state: 'valid', fallback: true, needsAttention: false } },
    { error: { code: 'ca-unavailable' }, status: { fallback: false } },
    { action: 'issued', status: { state: 'valid', fallback: true } },
  ]);
  expect(host.leaf(NAME).issuer).not.toBe(host.leaf('sound.example.test').issuer);
  expect(ordersAt(second.relay).flatMap(namesOf)).not.toContain('sound.example.test');

  end();
  const later = await (await host.start()).runAll();
  expect(later.map(({ action, error }) => error ?? action)).toEqual(['none', 'none', 'none']);
  const renewed = await runAll({ force: true });
  expect(renewed.map(({ status }) => status.fallback)).toEqual([false, false, false]);
  expect(host.leaf(NAME).issuer).toBe(host.leaf('sound.example.test').issuer);
});

test('a certificate that is due waits for the first CA until a sixth of its lifetime is left', async () => {
  const [home, second] = lab.cas;
  const host = withFallback();
  const { run } = await host.start({ [NAME]: {} });
  await run();
  const { validFrom, validTo } = host.leaf(NAME);
  const sixth = (Date.parse(validTo) - Date.parse(validFrom)) / 6;
  takeDown(home.relay);
  nearlyExpire(host, NAME, sixth + DAY);
  expect(await run(DAEMON)).toMatchObject({ error: { code: 'ca-unavailable' } });
  expect(second.relay.requests).toEqual([]);
  nearlyExpire(host, NAME, sixth - DAY);
  expect(await run(DAEMON)).toMatchObject({ action: 'issued', status: { fallback: true } });
});

test("a fallback's certificate is watched and revoked at that CA", async () => {
  const [home, second] = lab.cas;
  second.relay.renewalInfo = true;
  const host = withFallback();
  home.relay.intercept(({ kind }) => kind === 'newOrder' && limited('not now', '', 7200));
  const { run, engine, config } = await host.start({ [NAME]: {} });
  await run().finally(() => (second.relay.renewalInfo = undefined));
  await engine.revoke(config.certs[0], 'superseded');
  const asked = ({ relay }) => [relay.count('renewalInfo') > 0, relay.count('revokeCert') > 0];
  expect([asked(home), asked(second)]).toEqual([
    [false, false],
    [true, true],
  ]);

  const refused = home.relay.count('newOrder');
  expect(await run()).toMatchObject({ action: 'issued', status: { fallback: true } });
  expect(home.relay.count('newOrder')).toBe(refused);
});

/** The second CA has issued the certificate, and the record that said so is gone. */
async function afterLostRecord() {
  const [home, second] = lab.cas;
  const host = withFallback();
  const end = takeDown(home.relay);
  const started = await host.start({ [NAME]: {} });
  await started.run();
  end();
  rmSync(host.record('certs'));
  const revoke = (reason) => started.engine.revoke(started.config.certs[0], reason);
  const revoked = () =>
    second.relay.requests.filter(({ kind, status }) => kind === 'revokeCert' && status === 200);
  return { ...started, host, revoke, revoked };
}

test.each(['superseded', 'keyCompromise'])(
  "a fallback's certificate whose record is lost is revoked at that CA, as %s",
  async (reason) => {
    const { revoke, revoked } = await afterLostRecord();
    expect(await revoke(reason)).toEqual({ serial: expect.any(String), reason });
    expect(revoked()).toHaveLength(1);
  },
);

test('with its record lost and both CAs down, a leaked key is revoked once its issuer is back', async () => {
  const { run, revoke, revoked } = await afterLostRecord();
  const [, end] = lab.cas.map(({ relay }) => takeDown(relay));
  const { error } = await revoke('keyCompromise');
  for (const { settings } of lab.cas)
    expect(error.message).toContain(new URL(settings.server).host);
  end();
  expect((await run()).status).toMatchObject({ state: 'valid', pendingRevocations: [] });
  expect(revoked()).toHaveLength(1);
});

test('the CA that has renewal information for an adopted certificate counts as its issuer', async () => {
  const [home, second] = lab.cas;
  second.relay.renewalInfo = true;
  onTestFinished(() => (second.relay.renewalInfo = undefined));
  const { run, revoke } = await afterLostRecord();
  expect((await run()).status).toMatchObject({ state: 'valid', fallback: true });
  await revoke('superseded');
  expect([home, second].map(({ relay }) => relay.count('revokeCert') > 0)).toEqual([false, true]);
});

test("a fallback's account, once it has one, follows `email` and gets a new key with the others", async () => {
  const [home, second] = lab.cas;
  const host = withFallback();
  const account = async (action) => {
    const args = ['-c', host.path('certs.yaml'), 'account', action, '--json'];
    const { status, stdout, stderr } = await certkeep(args);
    expect(status, stderr).toBe(0);
    return JSON.parse(stdout).accounts;
  };
  const { run } = await host.start({ [NAME]: {} });
  expect(await account('show')).toHaveLength(1);
  home.relay.intercept(({ kind }) => kind === 'newOrder' && limited('not now', '', 7200));
  await run();
  const email = 'ops@example.test';
  await (await host.start({ [NAME]: { email } })).run();
  const [, before] = await account('show');
  expect(before).toMatchObject({ server: second.settings.server, email });
  expect((await account('rotate-key'))[1].thumbprint).not.toBe(before.thumbprint);
});

test('fallbacks are tried in turn, and all of them again only after the back-off', async () => {
  const [home, second] = lab.cas;
  const third = { ...second.settings, server: second.pebble.directoryUrl };
  const host = withFallback();
  takeDown(home.relay);
  second.relay.intercept(
    ({ kind }) => kind === 'newAccount' && problem(403, 'externalAccountRequired', 'bind'),
  );
  const { run } = await host.start({ [NAME]: {} });
  const atFallback = `the fallback ${second.settings.server}`;
  expect(await run(DAEMON)).toMatchObject({
    error: { code: 'eab-required', hint: expect.stringContaining(atFallback) },
    status: { failures: 1, lastError: { hint: expect.stringContaining(atFallback) } },
  });
  expect((await run(DAEMON)).action).toBe('waiting');

  const longer = await host.start({ [NAME]: { fallback: [second.settings, third] } });
  expect(await longer.run(DAEMON)).toMatchObject({ action: 'issued', status: { fallback: true } });
});

const DEAD = 'dead.example.test';
/** Nothing serves this webroot, so the name fails validation. */
const dying = (host) => ({ perDomain: { [DEAD]: { webroot: host.path('unserved') } } });

test("neither a failed validation nor a DNS host's error is a reason for the fallback", async () => {
  const host = withFallback();
  const { runAll } = await host.start({
    [DEAD]: dying(host),
    [NAME]: { dnsResolver: '127.0.0.1:1' },
  });
  const [dead, unresolved] = await runAll();
  expect([dead.error.code, unresolved.status.state]).toEqual(['validation-failed', 'placeholder']);
  expect(lab.cas[1].relay.requests).toEqual([]);
});

test('a name that keeps failing is left out, and returns once it can be validated', async () => {
  const [{ relay }] = lab.cas;
  const host = lab.host({ allowSubsetOfNames: true });
  const names = { extraDomainNames: [DEAD] };
  const { run } = await host.start({ [NAME]: { ...names, ...dying(host) } });
  expect((await run(DAEMON)).status.state).toBe('placeholder');
  host.now += 2 * MINUTE;
  expect(await run(DAEMON)).toMatchObject({
    action: 'issued',
    error: { code: 'validation-failed', hint: expect.not.stringContaining('or set `allow') },
    status: { missingNames: [DEAD], needsAttention: true },
  });
  const { subjectAltName, serialNumber } = host.leaf(NAME);
  expect(subjectAltName).toBe(`DNS:${NAME}`);

  expect((await run(DAEMON)).action).toBe('waiting');
  host.now += HOUR;
  relay.requests.length = 0;
  expect((await run(DAEMON)).error.code).toBe('validation-failed');
  expect(ordersAt(relay).filter((order) => !namesOf(order).includes(DEAD))).toEqual([]);

  const dropped = await (await host.start({ [NAME]: {} })).run();
  expect(dropped).toMatchObject({ action: 'none', status: { missingNames: [], lastError: null } });
  expect(host.leaf(NAME).serialNumber).toBe(serialNumber);
  const mended = await (await host.start({ [NAME]: names })).run();
  expect(mended).toMatchObject({ action: 'issued', status: { missingNames: [], state: 'valid' } });
  expect(host.leaf(NAME).subjectAltName).toContain(DEAD);
});

test('no name is left out unasked, or while the certificate in use has time', async () => {
  const host = lab.host();
  const certs = { 'sound.example.test': { allowSubsetOfNames: true } };
  await (await host.start(certs)).run();
  const more = { extraDomainNames: [DEAD], ...dying(host) };
  const { runAll } = await host.start({
    'sound.example.test': { allowSubsetOfNames: true, ...more },
    [NAME]: more,
  });
  for (let tries = 0; tries < 3; tries++) {
    expect((await runAll()).map(({ action }) => action)).toEqual(['none', 'none']);
  }
});

test('with the first CA down and a name dead, the second issues for the others', async () => {
  const host = withFallback({ allowSubsetOfNames: true });
  takeDown(lab.cas[0].relay);
  const { run } = await host.start({ [NAME]: { extraDomainNames: [DEAD], ...dying(host) } });
  await run();
  expect((await run()).status).toMatchObject({ fallback: true, missingNames: [DEAD] });
  const history = await readHistory(openFileStore(host.path('state')), NAME);
  const round = ['ca-unavailable', 'validation-failed'];
  expect(history.map(({ event, code }) => code ?? event)).toEqual([
    ...[...round, ...round],
    ...['order', 'install'],
  ]);
  expect(history.at(-2).message).toContain(`${lab.cas[1].settings.server} without ${DEAD}`);
});
