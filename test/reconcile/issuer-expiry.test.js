// Pebble's certificates, signed again on their way by issuers whose lifetimes the test chooses.
import { webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { expect, test } from 'vitest';
import { DAY } from '../../src/system/time.js';
import { splitChain } from '../../src/x509/pair.js';
import { useLab } from '../acme/support.js';
import { createHost, NAME } from './support.js';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const lab = useLab();

async function authority(name) {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const subject = `CN=${name}`;
  async function sign(what, from, days) {
    const { subject: child, publicKey, extensions } = what;
    const validity = { notBefore: new Date(from), notAfter: new Date(from + days * DAY) };
    const signer = { issuer: subject, signingKey: keys.privateKey, signingAlgorithm: ALGORITHM };
    const fields = { subject: child, publicKey, extensions, ...validity, ...signer };
    return `${(await x509.X509CertificateGenerator.create(fields, webcrypto)).toString('pem')}\n`;
  }
  const extensions = [new x509.BasicConstraintsExtension(true)];
  return { subject, publicKey: keys.publicKey, extensions, sign };
}

/** Leaves last six days. `chainOf` gives what follows them, and can be replaced as `ca.chain`. */
async function start(chainOf) {
  const [root, other, issuer] = await Promise.all(['root', 'other', 'issuer'].map(authority));
  const host = createHost();
  const ca = { root, issuer, chain: await chainOf({ root, other, issuer, now: host.now }) };
  lab.relay.intercept(async ({ kind }, forward) => {
    if (kind !== 'certificate') return undefined;
    const reply = await forward();
    const leaf = new x509.X509Certificate(splitChain(reply.body)[0]);
    const names = leaf.getExtensions('2.5.29.17');
    const what = { subject: 'CN=leaf', publicKey: leaf.publicKey, extensions: names };
    return { ...reply, body: (await issuer.sign(what, host.now, 6)) + ca.chain };
  });
  const { directoryUrl: server, caFile: serverCaFile } = lab.relay;
  const opened = await host.open({ [NAME]: { server, serverCaFile, webroot: lab.webroot } });
  const run = () => opened.run({ mode: 'daemon' });
  return { ...opened, host, ca, run, began: host.now, first: await run() };
}

const withADayLeft = ({ root, issuer, now }) => root.sign(issuer, now - DAY, 2);

test('a certificate is renewed before its issuer expires', async () => {
  const { host, ca, run, began, first } = await start(withADayLeft);
  expect(Date.parse(first.status.notAfter)).toBeCloseTo(began + DAY, -4);
  expect(Date.parse(first.status.renewAt)).toBeCloseTo(began + DAY / 2, -4);
  ca.chain = await ca.root.sign(ca.issuer, host.now, 30);
  host.now += 0.51 * DAY;
  expect(await run()).toMatchObject({
    action: 'issued',
    status: { needsAttention: false, warnings: [] },
  });
});

test('a CA that keeps to an expiring issuer needs a person, and causes no renewal loop', async () => {
  const { host, ca, run, status, began } = await start(withADayLeft);
  host.now += 0.51 * DAY;
  expect((await run()).status).toMatchObject({ state: 'valid', needsAttention: true });
  expect((await status()).warnings).toEqual([expect.stringMatching('still signs with it')]);
  while (host.now < began + 2.5 * DAY) {
    const { nextRunAt, status: last } = await run();
    host.now = Math.max(nextRunAt, Date.parse(last.retryAt ?? 0));
  }
  // Three with the issuer alive, and three after it, the last of which ends in a two-day pause.
  expect(lab.relay.count('finalize')).toBe(6);
  const { state, lastError } = await status();
  expect([state, lastError.message]).toEqual(['expired', expect.stringMatching('issuer expired')]);
  ca.chain = await ca.root.sign(ca.issuer, host.now, 30);
  expect((await run()).status.state).toBe('valid');
});

test('an issuer lasts as long as the later of its two certificates', async () => {
  const { first } = await start(
    async ({ root, other, issuer, now }) =>
      (await other.sign(issuer, now - 2 * DAY, 1)) + (await root.sign(issuer, now, 30)),
  );
  expect(first).toMatchObject({ action: 'issued', status: { needsAttention: false } });
});

test('an expired cross-signature higher up is only a warning', async () => {
  const { first, status } = await start(
    async ({ root, other, issuer, now }) =>
      (await root.sign(issuer, now, 30)) + (await other.sign(root, now - 2 * DAY, 1)),
  );
  expect(first.action).toBe('issued');
  expect(await status()).toMatchObject({
    state: 'valid',
    needsAttention: false,
    warnings: [expect.stringMatching('higher up its chain expired')],
  });
});
