import { expect, test } from 'vitest';
import { eventually } from '../support/cli.js';
import { holdFirst, newHost, useCerts, useLab, www } from './hosts.js';

const lab = useLab();
const certs = useCerts(lab);

/** Their names are the same, in another order. */
const twins = () => ({
  rsa: { ...certs[www], domain: www, extraDomainNames: ['example.test'], keyType: 'rsa2048' },
  ec: { ...certs[www], domain: 'example.test', extraDomainNames: [www] },
});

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
  ['two processes', () => Array(2).fill(newHost(lab, twins(), { store: undefined }))],
  ['two hosts', () => [newHost(lab, twins()), newHost(lab, twins())]],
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

test('a host that is killed in its turn hands the turn on', async () => {
  const [one, other] = [newHost(lab, twins()), newHost(lab, twins())];
  const held = holdFirst(lab.relay, 'newOrder');
  const first = one.start('issue', 'rsa');
  await held;
  const second = other.start('issue', 'ec');
  await second.logs('for its turn');
  first.kill('SIGKILL');
  const { status, stderr } = await second.done;
  expect(status, stderr).toBe(0);
  expect(other.leaf('ec').publicKey.asymmetricKeyType).toBe('ec');
});
