import { createPrivateKey } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { eventually } from '../support/cli.js';
import { createHost, DAY, useCa } from './support.js';

const NAME = 'example.test';
const ca = useCa();

test.each([
  [429, 'rateLimited', 'seconds', () => String(3 * 86_400)],
  [503, 'serverInternal', 'a date', () => new Date(Date.now() + 3 * DAY).toUTCString()],
])('a %i (%s) with Retry-After as %s binds across restarts', async (code, type, _, value) => {
  const host = createHost({ certs: { [NAME]: ca.byHttp } });
  const refusal = problem(code, type, 'come back on Thursday', { 'retry-after': value() });
  const allow = ca.relay.intercept(({ kind }) => kind === 'newOrder' && refusal);
  for (let start = 0; start < 3; start++) {
    const daemon = await host.startDaemon();
    await daemon.logs(/come back on Thursday/);
    await daemon.stop('SIGKILL');
  }
  allow();
  expect((await host.run('issue', '--force')).status).toBe(1);
  expect(ca.relay.count('newOrder')).toBe(1);
  const { retryAt, lastError } = await host.status(NAME);
  expect((Date.parse(retryAt) - Date.now()) / DAY).toBeCloseTo(3, 1);
  expect(lastError.message).toContain('come back on Thursday');
  expect((await host.run('status')).stdout).toContain('come back on Thursday');

  await host.startDaemon();
  host.shiftClock(3.3 * DAY);
  await host.issued(NAME);
});

test('an order that stays processing is resumed after a crash, with the same key', async () => {
  const host = createHost({ certs: { [NAME]: ca.byHttp } });
  let polls = 0;
  const release = ca.relay.intercept(async ({ kind }, forward) => {
    if (!['finalize', 'order'].includes(kind) || ca.relay.count('finalize') === 0) return;
    const reply = await forward();
    polls++;
    const body = { ...JSON.parse(reply.body), status: 'processing', certificate: undefined };
    return { ...reply, headers: { ...reply.headers, 'retry-after': '1' }, body };
  });
  const daemon = await host.startDaemon();
  await eventually(() => polls >= 3);
  await daemon.stop('SIGKILL');
  release();

  await host.startDaemon();
  const leaf = await host.issued(NAME);
  expect(leaf.checkPrivateKey(createPrivateKey(host.key(NAME)))).toBe(true);
  expect([ca.relay.count('newOrder'), ca.relay.count('finalize')]).toEqual([1, 1]);
});

test.each([
  ['the order goes on', {}],
  ['the names have changed since', { domain: 'other.example.test' }],
])('a record left by a crash is removed by the next run when %s', async (_, change) => {
  const host = createHost({ certs: { [NAME]: ca.byDns } });
  const records = () => ca.bind.txt(`_acme-challenge.${NAME}`);
  const release = ca.relay.intercept(({ kind }) => kind === 'challenge' && new Promise(() => {}));
  const daemon = await host.startDaemon();
  await eventually(() => ca.relay.count('challenge') === 1);
  await daemon.stop('SIGKILL');
  expect(await records()).toHaveLength(1);
  release();

  host.configure({ certs: { [NAME]: { ...ca.byDns, ...change } } });
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  expect(await records()).toEqual([]);
});

test('a 5xx and a dropped connection are retried within the run', async () => {
  const host = createHost({ certs: { [NAME]: ca.byHttp } });
  ca.relay.intercept(({ kind }, _, response) => {
    if (ca.relay.count(kind) > 1) return;
    if (kind === 'newOrder') return problem(500, 'serverInternal', 'a hiccup');
    if (kind === 'certificate') response.destroy();
  });
  expect(await host.run('issue')).toMatchObject({ status: 0 });
  expect([ca.relay.count('newOrder'), ca.relay.count('certificate')]).toEqual([2, 2]);
});

test('a job that a reload ends frees the challenge port, and the next finishes its order', async () => {
  const host = createHost({ certs: { [NAME]: ca.byHttp } });
  const release = ca.relay.intercept(({ kind }) => kind === 'challenge' && new Promise(() => {}));
  const daemon = await host.startDaemon();
  await eventually(() => ca.relay.count('challenge') === 1);
  release();
  host.configure({ certs: { [NAME]: { ...ca.byHttp, postRun: 'true' } } });
  daemon.kill('SIGHUP');
  await host.issued(NAME);
  expect(daemon.output.stderr).not.toMatch(/ error /);
  expect(ca.relay.count('newOrder')).toBe(1);
});

test('a provider that hangs does not keep it from exiting, and the next run cleans up', async () => {
  const host = createHost({});
  const provide = (remove) =>
    writeFileSync(
      host.path('dns.mjs'),
      `import { appendFileSync } from 'node:fs';
      export default () => ({ needsZone: false, add() {}, remove: ${remove} });`,
    );
  const cert = { ...ca.byDns, dnsProvider: host.path('dns.mjs'), dnsPropagationCheck: false };
  host.configure({ certs: { [NAME]: cert } });
  provide('() => new Promise(() => {})');
  const release = ca.relay.intercept(({ kind }) => kind === 'challenge' && new Promise(() => {}));
  const daemon = await host.startDaemon();
  await eventually(() => ca.relay.count('challenge') === 1);
  const { status, stderr } = await daemon.stop();
  expect(stderr).toContain('stopped before every job had ended');
  expect(status).toBe(0);

  release();
  provide(`([{ name }]) => appendFileSync(${JSON.stringify(host.path('removed'))}, name)`);
  // The order gets no further, so the one removal is that of the leftover.
  ca.relay.intercept(({ method }) => method === 'POST' && problem(403, 'unauthorized', 'no'));
  expect((await host.run('issue')).stderr).toContain('removed the challenge answers');
  expect(host.lines('removed')).toEqual([`_acme-challenge.${NAME}`]);
});
