// The whole pipeline against each CA, on a clock that the test moves.
import { describe, expect, test } from 'vitest';
import { readAccount, saveAccount } from '../../src/acme/account-store.js';
import { openFileStore } from '../../src/state/files.js';
import { HOUR } from '../../src/system/time.js';
import { generateKey } from '../../src/x509/keys.js';
import { checkPair } from '../../src/x509/pair.js';
import { createHost, NAME } from '../reconcile/support.js';
import { hurriedClock, useLab, usePrivateCa } from './support.js';

const pairOf = (host) => ({
  keyPem: host.live('key.pem'),
  fullchainPem: host.live('fullchain.pem'),
});
const factsOf = (host) => checkPair(pairOf(host), [NAME]);

async function loseAccount(host, { ca }) {
  const store = openFileStore(host.path('state'));
  const { url } = await readAccount(store, ca);
  const lost = { keyPem: await generateKey('ec256'), url: url.replace(/\w$/, 'ffff') };
  await saveAccount(store, ca, lost);
  return { store, url, lost };
}

/** `isRevoked` asks the CA, if it can tell. `publish` is for a CA that needs help to make that known. */
const CAS = {
  Pebble: {
    use: useLab,
    reason: 'keyCompromise',
    isRevoked: async (lab, serial) => (await lab.pebble.certStatus(serial)).Status === 'Revoked',
    publish(lab, serial) {
      const past = { start: Date.now() - 2 * HOUR, end: Date.now() - HOUR };
      lab.relay.renewalInfo = (_, asked) => asked.serialNumber.toLowerCase() !== serial || past;
    },
  },
  Caddy: {
    use: () => usePrivateCa('caddy'),
    reason: 'keyCompromise',
    isSilent: true,
  },
  Vault: {
    use: () => usePrivateCa('vault'),
    reason: 'unspecified',
    isRevoked: async (lab, serial) =>
      (await lab.server.api(`pki/cert/${serial.match(/../g).join(':')}`)).revocation_time > 0,
  },
};

describe.each(Object.entries(CAS))('at %s', (_name, ca) => {
  const lab = ca.use();

  async function open(settings) {
    if (lab.relay) lab.relay.renewalInfo = true;
    const { directoryUrl: server, caFile: serverCaFile } = lab.server;
    const host = createHost();
    const certs = { [NAME]: { server, serverCaFile, webroot: lab.webroot, ...settings } };
    const opened = await host.open(certs);
    return { host, cert: opened.config.certs[0], ...opened };
  }

  async function issued(settings) {
    const opened = await open(settings);
    expect(await opened.run()).toMatchObject({ action: 'issued', status: { state: 'valid' } });
    return { ...opened, first: factsOf(opened.host) };
  }

  test('a certificate is issued, left alone, and renewed when it is due', async () => {
    const { host, run, first } = await issued();
    expect((await run()).action).toBe('none');
    host.now += (first.notAfter - first.notBefore) * 0.7;
    expect(await run()).toMatchObject({ action: 'issued', reason: 'it is due' });
    expect(factsOf(host).serial).not.toBe(first.serial);
  });

  test('a compromised certificate is revoked, and replaced with a new key', async () => {
    const { host, engine, cert, run, first } = await issued({ reuseKey: true });
    const { serial } = first;
    if (ca.isRevoked) expect(await ca.isRevoked(lab, serial)).toBe(false);
    expect(await engine.revoke(cert, 'keyCompromise')).toEqual({ serial, reason: ca.reason });
    if (ca.isRevoked) expect(await ca.isRevoked(lab, serial)).toBe(true);
    expect((await run()).status).toMatchObject({ state: 'valid', needsAttention: false });
    expect(factsOf(host).keyId).not.toBe(first.keyId);
  });

  const outcome = ca.isSilent
    ? 'is published nowhere, and `revoke` still replaces it'
    : 'is noticed within a quarter of the lifetime';
  test(`a revocation made elsewhere ${outcome}`, async () => {
    const { host, engine, cert, run, first } = await issued();
    // A look just before the revocation leaves the longest wait.
    host.now += HOUR;
    await run();
    const stranger = lab.host();
    await (await stranger.issuer()).revoke(pairOf(host), 'unspecified', stranger.context);
    expect(stranger.context.lines.join()).toMatch(/warn: .*its own key has to sign/);
    ca.publish?.(lab, first.serial);
    if (ca.isSilent) await engine.revoke(cert, 'superseded');
    else host.now += Math.min((first.notAfter - first.notBefore) / 4, 7 * HOUR);
    expect(await run()).toMatchObject({ action: 'issued', withdrawn: true });
    expect(factsOf(host).keyId).not.toBe(first.keyId);
  });

  test('a failed validation is reported with its reason, and the corrected settings succeed', async () => {
    const { host, run } = await open({ webroot: 'wrong' });
    const [start, now] = [host.now, hurriedClock()];
    Object.defineProperty(host, 'now', { get: now, configurable: true });
    const { error, status } = await run();
    expect(error).toMatchObject({ code: 'validation-failed', failedNames: [NAME] });
    expect(error.hint).toMatch('port 80');
    expect(status.state).toBe('placeholder');
    Object.defineProperty(host, 'now', { value: start });
    const { directoryUrl: server, caFile: serverCaFile } = lab.server;
    const mended = await host.open({ [NAME]: { server, serverCaFile, webroot: lab.webroot } });
    expect((await mended.run()).action).toBe('issued');
  });

  test('a certificate whose account the CA does not know can still be revoked', async () => {
    const { host, engine, cert, first } = await issued();
    await loseAccount(host, cert);
    expect((await engine.revoke(cert, 'unspecified')).serial).toBe(first.serial);
    if (ca.isRevoked) expect(await ca.isRevoked(lab, first.serial)).toBe(true);
  });

  test('an account that the CA does not know is registered again', async () => {
    const { host, cert, run } = await issued();
    const { store, url, lost } = await loseAccount(host, cert);
    const { action, error } = await run({ force: true });
    expect([action, error]).toEqual(['issued', undefined]);
    const account = await readAccount(store, cert.ca);
    expect(account.keyPem).toBe(lost.keyPem);
    expect([url, lost.url]).not.toContain(account.url);
  });
});
