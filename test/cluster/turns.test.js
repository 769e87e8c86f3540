import { afterAll, beforeAll, expect, test } from 'vitest';
import { serveWebroot } from '../../pebble/lab.js';
import { eventually, tempDir } from '../support/cli.js';
import { holdFirst, newHost, useLab } from './hosts.js';

const lab = useLab();
const domain = 'www.example.test';
let twins, web;
beforeAll(async () => {
  const webroot = tempDir();
  web = await serveWebroot(webroot, lab.pebble.httpPort);
  twins = { rsa: { domain, webroot, keyType: 'rsa2048' }, ec: { domain, webroot } };
});
afterAll(() => web?.stop());

/** As Let's Encrypt does, until the order has been finalized. */
function handOutOpenOrders(relay) {
  let open;
  relay.intercept(async ({ kind }, forward) => {
    if (kind === 'finalize') open = undefined;
    if (kind !== 'newOrder') return undefined;
    if (!open) return (open = await forward());
    return { ...open, headers: { location: open.headers.location } };
  });
}

test.each([
  ['two processes', () => Array(2).fill(newHost(lab, twins, { store: undefined }))],
  ['two hosts', () => [newHost(lab, twins), newHost(lab, twins)]],
])('RSA and EC twins from %s take turns at a CA that reuses open orders', async (_, hosts) => {
  const [one, other] = hosts();
  const held = holdFirst(lab.relay, 'finalize');
  handOutOpenOrders(lab.relay);
  const first = one.start('issue', 'rsa');
  const release = await held;
  const second = other.start('issue', 'ec', '-v');
  await eventually(() => second.exitCode !== null || /for its turn/.test(second.output.stderr));
  release();

  for (const { status, stderr } of [await first.done, await second.done]) {
    expect(status, stderr).toBe(0);
  }
  const types = [one.leaf('rsa'), other.leaf('ec')].map((leaf) => leaf.publicKey.asymmetricKeyType);
  expect(types).toEqual(['rsa', 'ec']);
  expect([lab.relay.count('newOrder'), lab.relay.count('finalize')]).toEqual([2, 2]);
});
