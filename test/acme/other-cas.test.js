// What public CAs do and Pebble does not, played by the relay.
import { expect, test } from 'vitest';
import { problem } from '../../pebble/relay.js';
import { createTlsIdentity } from '../../pebble/tls.js';
import { generateKey } from '../../src/x509/keys.js';
import { checkPair, splitChain } from '../../src/x509/pair.js';
import { failureOf, first, rewriting, useLab } from './support.js';

const lab = useLab({ env: { PEBBLE_ALTERNATE_ROOTS: '1' } });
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

test.each([
  ['newOrder', 200],
  ['challenge', 202],
  ['finalize', 201],
])('%s may be answered with %i', async (kind, status) => {
  lab.relay.intercept(rewriting(kind, () => ({ status })));
  checkPair(await lab.host().order({ domains: [`${status}.example.test`] }));
  expect(lab.relay.count('newOrder')).toBe(1);
});

const NOT_FOUND = () => problem(404, 'malformed', 'No order for that ID');
const GARBLED = () => ({ status: 200, body: '<html>Sign in</html>' });

/** The next `count` requests for the order after it has been finalized get this reply. */
function afterFinalizing(reply, count) {
  lab.relay.intercept(rewriting('finalize', (order) => void (order.status = 'processing')));
  const faulty = first('order', reply, count);
  lab.relay.intercept((request) => lab.relay.count('finalize') > 0 && faulty(request));
}

test('one 404 for an order that has just been finalized costs no second certificate', async () => {
  afterFinalizing(NOT_FOUND, 1);
  checkPair(await lab.host().order());
  expect([lab.relay.count('newOrder'), lab.relay.count('finalize')]).toEqual([1, 1]);
});

test.each([
  ['is not found for a whole run', NOT_FOUND, 1],
  ['is garbled for two runs', GARBLED, 2],
])('a finalized order that %s is kept for the next', async (_, reply, runs) => {
  afterFinalizing(reply, 3 * runs);
  const [host, keyPem] = [lab.host(), await generateKey('ec256')];
  const order = () => host.order({ domains, keyPem, resumeUrl: host.progress.at(-1)?.url });
  for (let run = 0; run < runs; run++) {
    expect((await failureOf(order())).code).toBe('download-failed');
  }
  checkPair(await order(), domains);
  expect(lab.relay.count('finalize')).toBe(1);
});

test('a garbled reply to finalize costs no second certificate', async () => {
  lab.relay.intercept(first('finalize', async (_, forward) => (await forward(), GARBLED())));
  checkPair(await lab.host().order());
  expect(lab.relay.count('finalize')).toBe(1);
});

test('an account that is doubted after finalizing goes on with the same order', async () => {
  const doubt = () => problem(400, 'accountDoesNotExist', 'Account not found');
  lab.relay.intercept(first('certificate', doubt));
  checkPair(await lab.host().order());
  expect(lab.relay.count('newOrder')).toBe(1);
});

test('a chain that is upside down, with repeats and a stranger in it, is put in order', async () => {
  const { ca: stranger } = await createTlsIdentity();
  let sent;
  lab.relay.intercept(async ({ kind }, forward) => {
    if (kind !== 'certificate') return undefined;
    const reply = await forward();
    sent = splitChain(reply.body);
    return { ...reply, body: [stranger, ...sent.toReversed(), ...sent].join('') };
  });
  expect(splitChain((await lab.host().order()).fullchainPem)).toEqual(sent);
});

test('the default chain is taken when the other cannot be downloaded', async () => {
  lab.relay.intercept(({ path }) => path.includes('/alternate/') && NOT_FOUND());
  const host = lab.host();
  checkPair(await host.order({ preferredChain: 'Another root' }));
  expect(host.context.lines.join()).toMatch('warn: took the default chain');
});

test('an order straight after a new account key is tried again until the CA knows that key', async () => {
  const host = lab.host();
  await host.order();
  await host.issuers.rotateAccountKey(host.ca, host.context);
  const stale = () => problem(400, 'malformed', 'Unable to validate JWS :: JWS verification error');
  lab.relay.intercept(first('newOrder', stale, 3));
  checkPair(await host.order());
});

test('five orders at once outlast a CA that loses the account and gives the same URL again', async () => {
  const host = lab.host();
  await host.order();
  const before = await host.account();
  const unknown = problem(400, 'accountDoesNotExist', 'Account not found');
  let isLost = true;
  lab.relay.intercept(({ kind, payload }) => {
    if (kind === 'newAccount' && !payload.onlyReturnExisting) isLost = false;
    return isLost && ['newAccount', 'newOrder'].includes(kind) && unknown;
  });
  const pairs = await Promise.all([1, 2, 3, 4, 5].map(() => host.order()));
  expect(new Set(pairs.map((pair) => checkPair(pair).serial)).size).toBe(5);
  expect(await host.account()).toEqual(before);
});
