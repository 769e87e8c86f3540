import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { DAY, HOUR } from '../../src/system/time.js';
import { buildCsr } from '../../src/x509/builder.js';
import { generateKey } from '../../src/x509/keys.js';
import { useLab } from '../acme/support.js';
import { newHost, useLab as useHosts } from '../cluster/hosts.js';
import { certkeep, eventually } from '../support/cli.js';
import { createHost, NAME } from './support.js';

const LEAKED = ['revoke', NAME, '--reason', 'keyCompromise'];
const refusing = (relay, reply = problem(403, 'unauthorized', 'not today')) =>
  relay.intercept(({ kind }) => kind === 'revokeCert' && reply);

describe('on one host', () => {
  const lab = useLab();
  const statusAtCa = async (serial) => (await lab.pebble.certStatus(serial)).Status;

  async function issued(settings, host = createHost()) {
    const { directoryUrl: server, caFile: serverCaFile } = lab.relay;
    const certs = { [NAME]: { server, serverCaFile, webroot: lab.webroot, ...settings } };
    const opened = await host.open(certs);
    const { serial } = (await opened.run()).status;
    const cli = (...args) => certkeep(['-c', host.path('certs.yaml'), ...args]);
    return {
      ...opened,
      host,
      cli,
      serial,
      cert: opened.config.certs[0],
      key: host.live('key.pem'),
    };
  }

  test('a leaked key is replaced though the CA answers 503, and the revocation follows', async () => {
    const { host, cli, serial, key } = await issued({ reuseKey: true });
    const recover = refusing(lab.relay, { status: 503 });
    const { status, stdout, stderr } = await cli(...LEAKED);
    expect([status, host.live('key.pem') === key]).toEqual([1, false]);
    expect(stdout).toContain('issued, but the old certificate is not revoked yet');
    expect(stderr).toContain(`certkeep revoke ${NAME} --give-up`);
    expect(stderr).toContain('Its replacement is valid for another');
    expect(stderr).toContain(`${serial} is not revoked yet`);
    const shown = await cli('status', '--json');
    expect(shown.status).toBe(1);
    expect(JSON.parse(shown.stdout).certs).toMatchObject([
      { state: 'valid', pendingRevocations: [serial], lastError: { code: 'revocation-pending' } },
    ]);

    recover();
    expect((await cli('issue')).status).toBe(0);
    expect(await lab.pebble.certStatus(serial)).toMatchObject({ Status: 'Revoked', Reason: 1 });
    expect((await cli('status')).status).toBe(0);
    expect(lab.relay.count('finalize')).toBe(2);
    expect(readFileSync(host.record('certs'), 'utf8')).not.toContain('PRIVATE KEY');
  });

  test('with the whole CA down it counts as revoked, and both are done when the CA is back', async () => {
    const { host, engine, cert, run, status, serial, key } = await issued();
    const recover = lab.relay.intercept(() => problem(403, 'unauthorized', 'closed'));
    expect((await engine.revoke(cert, 'keyCompromise')).error.code).toBe('revocation-pending');
    expect((await run()).status.state).toBe('revoked');
    recover();
    await run();
    expect([await statusAtCa(serial), host.live('key.pem') === key]).toEqual(['Revoked', false]);
    expect((await status()).needsAttention).toBe(false);
  });

  test.each(['keyCompromise', 'superseded'])(
    'after %s, a replacement that another run has obtained is kept',
    async (reason) => {
      const { host, engine, cert, run, key } = await issued({ reuseKey: true });
      await engine.revoke(cert, reason);
      const { serial } = (await run({ mode: 'daemon' })).status;
      const { status } = await run({ regenerate: true, whileRevoked: true });
      expect([status.state, status.serial]).toEqual(['valid', serial]);
      expect(host.live('key.pem')).not.toBe(key);
      expect((await run()).action).toBe('none');
    },
  );

  test('while it is neither revoked nor replaced, the output says both', async () => {
    const { cli, serial } = await issued();
    lab.relay.intercept(() => problem(403, 'unauthorized', 'closed'));
    const { stderr } = await cli(...LEAKED);
    expect(stderr).toMatch(/warning: .* is not revoked yet: .*closed/);
    expect(stderr).toContain('The compromised certificate is still in use, and not revoked yet.');
    const { stdout } = await cli('status');
    expect(stdout).toContain(`The compromised certificate ${serial} is still in use`);
  });

  test('every certificate with that key goes with it, and no other', async () => {
    const [host, keyPem] = [createHost(), await generateKey('ec256')];
    const { directoryUrl: server, caFile: serverCaFile } = lab.relay;
    const defaults = { server, serverCaFile, webroot: lab.webroot };
    const [TWIN, OTHER] = ['twin.example.test', 'other.example.test'];
    const byCsr = (name) => {
      writeFileSync(host.path(name), keyPem + buildCsr({ keyPem, domains: [name] }));
      return { csr: name, csrKey: name };
    };
    const certs = { [NAME]: byCsr(NAME), [TWIN]: byCsr(TWIN), [OTHER]: {} };
    const serials = (await (await host.open(certs, { defaults })).runAll()).map(
      ({ status }) => status.serial,
    );
    const { status, stdout } = await certkeep(['-c', host.path('certs.yaml'), ...LEAKED, '--json']);
    expect(await Promise.all(serials.map(statusAtCa))).toEqual(['Revoked', 'Revoked', 'Valid']);
    const barred = { state: 'revoked', error: { code: 'key-compromised' } };
    expect([status, JSON.parse(stdout)]).toMatchObject([
      1,
      {
        revoked: { name: NAME, serial: serials[0] },
        alsoRevoked: [{ name: TWIN, serial: serials[1] }],
        certs: [barred, barred],
      },
    ]);
  });

  test('a revocation that is cut short is finished by the next run', async () => {
    const { host, engine, cert, stop, serial, key } = await issued();
    const release = refusing(lab.relay, new Promise(() => {}));
    const revoking = engine.revoke(cert, 'keyCompromise').catch((error) => error.name);
    await eventually(() => lab.relay.count('revokeCert') > 0);
    stop();
    expect(await revoking).toBe('AbortError');
    release();
    await (await host.open()).run();
    expect([await statusAtCa(serial), host.live('key.pem') === key]).toEqual(['Revoked', false]);
  });

  test('the daemon backs off, and nothing comes before the Retry-After', async () => {
    const { host, engine, cert, run } = await issued();
    const recover = refusing(lab.relay, problem(400, 'serverInternal', 'no'));
    await engine.revoke(cert, 'keyCompromise');
    const pauses = [];
    for (let round = 0; round < 4; round++) {
      const { nextRunAt } = await run({ mode: 'daemon' });
      pauses.push((nextRunAt - host.now) / 1000);
      host.now = nextRunAt;
    }
    expect([pauses, lab.relay.count('revokeCert')]).toEqual([[5, 15, 45, 135], 4]);
    recover();
    refusing(lab.relay, problem(429, 'rateLimited', 'later', { 'retry-after': '7200' }));
    await run();
    host.now += 1.5 * HOUR;
    expect((await run()).error.code).toBe('revocation-pending');
    expect(lab.relay.count('revokeCert')).toBe(5);
  });

  test('it ends when the certificate has expired', async () => {
    const { host, engine, cert, run, status } = await issued();
    refusing(lab.relay);
    await engine.revoke(cert, 'keyCompromise');
    await run();
    host.now += 91 * DAY;
    await run();
    expect((await status()).pendingRevocations).toEqual([]);
  });

  test('it can be given up, which revokes nothing else', async () => {
    const { cli, serial, status } = await issued();
    refusing(lab.relay);
    await cli(...LEAKED);
    lab.relay.reset();
    expect((await cli('revoke', NAME, '--give-up')).stdout).toContain(serial);
    expect(await status()).toMatchObject({ state: 'valid', needsAttention: false });
    expect(lab.relay.requests).toEqual([]);
  });

  test('it goes to the CA that issued it, after the config has turned to another', async () => {
    const { host, engine, cert, serial } = await issued();
    const recover = refusing(lab.relay);
    await engine.revoke(cert, 'keyCompromise');
    recover();
    await (await host.open({ [NAME]: {} })).run();
    expect(await statusAtCa(serial)).toBe('Revoked');
  });

  test('a leaked pair that is put back is replaced again', async () => {
    const { host, engine, cert, run, key } = await issued();
    const files = { 'key.pem': key, 'fullchain.pem': host.live('fullchain.pem') };
    await engine.revoke(cert, 'keyCompromise');
    await run();
    for (const [name, text] of Object.entries(files)) {
      rmSync(host.path('state', NAME, name));
      writeFileSync(host.path('state', NAME, name), text);
    }
    await run();
    await run();
    expect(host.live('key.pem')).not.toBe(key);
  });

  test('without an account, a key that is to be used again signs only with --with-key', async () => {
    const [host, keyPem] = [createHost(), await generateKey('ec256')];
    writeFileSync(host.path('both.pem'), keyPem + buildCsr({ keyPem, domains: [NAME] }));
    const { cli, serial } = await issued({ csr: 'both.pem', csrKey: 'both.pem' }, host);
    rmSync(host.path('state/.certkeep/accounts'), { recursive: true });
    const args = ['revoke', NAME, '--reason', 'superseded', '--no-replace'];
    const refused = await cli(...args);
    expect([refused.status, await statusAtCa(serial)]).toEqual([1, 'Valid']);
    expect(refused.stderr).toMatch(/records that as a compromise[^]*--with-key/);
    expect((await cli(...args, '--with-key')).status).toBe(0);
    expect(await statusAtCa(serial)).toBe('Revoked');
  });
});

describe('with a shared store', () => {
  const lab = useHosts();

  test("another host's daemon finishes a pending revocation", async () => {
    const certs = { [NAME]: { listenHTTP: `127.0.0.1:${lab.pebble.httpPort}` } };
    const [first, second] = [newHost(lab, certs), newHost(lab, certs)];
    await first.issue();
    const { serial } = (await first.status())[0];
    const recover = refusing(lab.relay);
    expect((await first.run(...LEAKED)).status).toBe(1);
    expect((await second.run('issue')).status).toBe(1);
    expect(second.pair(NAME)).toBe(first.pair(NAME));
    expect((await second.status())[0].pendingRevocations).toEqual([serial]);

    recover();
    second.start();
    await eventually(async () => (await second.status())[0].pendingRevocations.length === 0);
    expect((await lab.pebble.certStatus(serial)).Status).toBe('Revoked');
    const asked = lab.relay.count('revokeCert');
    await first.issue();
    expect(lab.relay.count('revokeCert')).toBe(asked);
  });
});
