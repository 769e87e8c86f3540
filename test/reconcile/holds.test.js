import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { HOUR, MINUTE } from '../plan/fixtures.js';
import { certsUnder, limited, namesOf, ordersAt, refusedAt, takeDown } from './cas.js';
import { useCas, withAction } from './cas.js';

const lab = useCas();
const DAEMON = { mode: 'daemon' };
const OLD = { 'old.example.test': {} };

const TOO_MANY_ORDERS = limited(
  'too many new orders (300) from this account in the last 3h0m0s',
  'new-orders-per-account',
  36,
);
const TOO_MANY_ACCOUNTS = limited(
  'too many new registrations (10) from this IP address in the last 3h0m0s',
  'new-registrations-per-ip-address',
  1080,
);

const refuse = (relay, wanted, reply) => relay.intercept(({ kind }) => kind === wanted && reply);

test.each([
  ['newOrder', TOO_MANY_ORDERS],
  ['newAccount', TOO_MANY_ACCOUNTS],
])("an account's limit on %s is met only by the requests under way", async (kind, refusal) => {
  const [{ relay }] = lab.cas;
  const host = lab.host();
  refuse(relay, kind, refusal);
  const results = await (await host.start(certsUnder('example.test', 30))).runAll();
  expect(relay.count(kind)).toBeLessThanOrEqual(4);
  expect(results.map(({ error }) => error?.code)).toEqual(Array(30).fill('rate-limited'));

  relay.requests.length = 0;
  const restarted = await host.start();
  expect(withAction(await restarted.runAll({ force: true }), 'waiting')).toHaveLength(30);
  expect(relay.requests).toEqual([]);
  for (const cert of restarted.config.certs) {
    expect((await restarted.engine.status(cert)).holds).toMatchObject([
      { scope: 'account', reason: expect.stringContaining('too many new') },
    ]);
  }
});

test('a renewal that the CA exempts goes during a hold, and waits if it is refused after all', async () => {
  const [{ relay }] = lab.cas;
  const host = lab.host();
  await (await host.start(OLD)).runAll();
  const allow = refuse(relay, 'newOrder', TOO_MANY_ORDERS);
  const { runAll } = await host.start({ ...OLD, 'new.example.test': {} });
  await runAll();
  allow();
  expect(await runAll({ force: true })).toMatchObject([
    { action: 'issued' },
    { action: 'waiting' },
  ]);

  refuse(relay, 'newOrder', TOO_MANY_ORDERS);
  await runAll({ force: true });
  expect(withAction(await runAll({ force: true }), 'waiting')).toHaveLength(2);
  expect(refusedAt(relay)).toHaveLength(2);
});

test("past a domain's limit its names wait and go one by one, and other domains go on", async () => {
  const [{ relay }] = lab.cas;
  const host = lab.host();
  const REFILL = 201.6 * MINUTE;
  const started = host.now;
  let taken = 0;
  relay.intercept((request) => {
    if (request.kind !== 'newOrder' || !namesOf(request)[0].endsWith('.big.example.test')) return;
    if (taken < 50 + Math.floor((host.now - started) / REFILL)) return void taken++;
    const detail = 'too many certificates (50) already issued for "big.example.test"';
    return limited(detail, 'new-certificates-per-registered-domain', REFILL / 1000);
  });
  // Pebble refuses some nonces, and such a request is no order.
  relay.intercept(async (request, forward) => {
    const isCounted = request.kind === 'newOrder' && namesOf(request)[0].includes('.big.');
    if (isCounted && (await forward()).status === 400) taken--;
  });
  const certs = { ...certsUnder('big.example.test', 80), 'notbig.example.test': {} };
  const first = await (await host.start(certs)).runAll();
  expect(first.at(-1)).toMatchObject({ action: 'issued', status: { holds: [] } });
  expect(withAction(first, 'issued')).toHaveLength(51);
  const refused = refusedAt(relay).length;
  expect(refused).toBeLessThanOrEqual(8);

  const processes = [await host.start(), await host.start()];
  for (const tokens of [1, 2]) {
    host.now += tokens * REFILL;
    const results = (await Promise.all(processes.map(({ runAll }) => runAll(DAEMON)))).flat();
    expect(withAction(results, 'issued')).toHaveLength(tokens);
    expect(withAction(results, 'waiting').at(-1).status.holds).toMatchObject([{ scope: 'domain' }]);
  }
  expect(refusedAt(relay)).toHaveLength(refused);
});

test('a limit that cannot be placed holds one certificate, and the account once another meets it', async () => {
  const [{ relay }] = lab.cas;
  const host = lab.host();
  let tries = 0;
  const allow = relay.intercept(
    ({ kind }) => kind === 'newOrder' && limited(`quota spent, request r${++tries}`, '', 3600),
  );
  const alone = await (await host.start(OLD)).run();
  expect(alone.status.holds).toMatchObject([{ scope: 'certificate' }]);

  const { runAll } = await host.start({ ...OLD, ...certsUnder('example.test', 9) });
  expect((await runAll()).at(-1).status.holds).toMatchObject([{ scope: 'account' }]);
  expect(tries).toBeLessThanOrEqual(4);

  host.now += HOUR;
  tries = 0;
  await (await host.start()).runAll();
  expect(tries).toBe(1);

  host.now += HOUR;
  allow();
  expect(withAction(await runAll(), 'issued')).toHaveLength(10);
});

test('a certificate that is signed already is fetched during a hold', async () => {
  const [{ relay }] = lab.cas;
  const host = lab.host();
  const allow = refuse(relay, 'certificate', problem(404, 'malformed', 'not yet'));
  const { run } = await host.start(OLD);
  expect((await run()).error.code).toBe('download-failed');
  allow();
  refuse(relay, 'newOrder', TOO_MANY_ORDERS);
  await (await host.start({ 'new.example.test': {} })).run();
  expect((await (await host.start(OLD)).run()).action).toBe('issued');
});

async function afterLongOutage() {
  const host = lab.host();
  const end = takeDown(lab.cas[0].relay);
  const { run } = await host.start(OLD);
  for (let failures = 0; failures < 3; failures++) await run();
  end();
  host.now += MINUTE;
  expect((await run()).action).toBe('waiting');
  return host;
}

test('when an order succeeds at a CA that was down, those that waited for it go in that run', async () => {
  const host = await afterLongOutage();
  const results = await (await host.start({ ...OLD, 'new.example.test': {} })).runAll();
  expect(results).toMatchObject([
    { name: 'old.example.test', action: 'issued' },
    { action: 'issued' },
  ]);
});

test('a daemon learns within a minute that a CA is back, and tries early only once', async () => {
  const [{ relay }] = lab.cas;
  const host = await afterLongOutage();
  const daemon = await host.start();
  expect((await daemon.run(DAEMON)).nextRunAt).toBeLessThanOrEqual(host.now + MINUTE);

  const isOld = (request) => request.kind === 'newOrder' && namesOf(request)[0].startsWith('old');
  relay.intercept((request) => isOld(request) && problem(500, 'serverInternal', 'not this one'));
  const other = await host.start({ 'new.example.test': {} });
  await other.run();
  expect((await daemon.run(DAEMON)).error.message).toContain('not this one');
  host.now += MINUTE;
  await other.run({ force: true });
  expect((await daemon.run(DAEMON)).action).toBe('waiting');
});

test('a damaged record of the CAs stops no order', async () => {
  const [{ relay }] = lab.cas;
  const host = lab.host();
  const allow = refuse(relay, 'newOrder', TOO_MANY_ORDERS);
  await (await host.start(OLD)).run();
  allow();
  writeFileSync(host.record('cas', 'all'), '{"https');
  expect((await (await host.start({ 'new.example.test': {} })).run()).action).toBe('issued');
  expect(ordersAt(relay).flatMap(namesOf)).toContain('new.example.test');
});
