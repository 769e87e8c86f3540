// What public CAs do and Pebble does not, played by the relay.
import { expect, test } from 'vitest';
import { problem } from '../../pebble/relay.js';
import { generateKey } from '../../src/x509/keys.js';
import { checkPair } from '../../src/x509/pair.js';
import { failureOf, first, useLab } from './support.js';

const lab = useLab();
const domains = ['twin.example.test', 'www.twin.example.test'];

test('two certificates for the same names each get their own, from a CA that reuses open orders', async () => {
  let open;
  lab.relay.intercept(async ({ kind }, forward) => {
    if (kind === 'finalize') open = undefined;
    if (kind !== 'newOrder') return undefined;
    const { status, headers, body } = await (open ??= forward());
    return { status, headers: { location: headers.location }, body };
  });
  const host = lab.host();
  const keys = await Promise.all([generateKey('ec256'), generateKey('ec384')]);
  const pairs = await Promise.all([
    host.order({ domains, keyPem: keys[0] }),
    host.order({ domains: domains.toReversed(), keyPem: keys[1] }),
  ]);
  expect(pairs.map((pair) => checkPair(pair, domains).keyType)).toEqual(['ec256', 'ec384']);
});

test.each([
  ['is not found yet', () => problem(404, 'malformed', 'Certificate not found')],
  ['is a page of HTML', () => ({ status: 200, body: '<html>Sign in</html>' })],
])('a signed certificate whose download %s is not ordered again', async (_, reply) => {
  lab.relay.intercept(first('certificate', reply, 2));
  const [host, keyPem] = [lab.host(), await generateKey('ec256')];
  const order = () => host.order({ domains, keyPem, resumeUrl: host.progress.at(-1)?.url });
  for (let run = 0; run < 2; run++) expect((await failureOf(order())).code).toBe('download-failed');
  checkPair(await order(), domains);
  expect(lab.relay.count('newOrder')).toBe(1);
});

test('a saved key is registered at a CA that wants its binding even for a look-up', async () => {
  const host = lab.host();
  lab.relay.intercept(first('newAccount', () => problem(400, 'invalidContact', 'no')));
  await failureOf(host.order());
  const { keyPem } = await host.account();
  const refusal = problem(400, 'externalAccountRequired', 'a binding is required');
  lab.relay.intercept(({ payload }) => payload?.onlyReturnExisting && refusal);
  await host.order();
  expect(await host.account()).toMatchObject({ keyPem, url: expect.any(String) });
});
