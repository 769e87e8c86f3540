import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { startBind, startNginx, problem, startRelay } from '../../pebble/servers.js';
import { rehearsalDueAt, watchDueAt } from '../../src/daemon/monitor.js';
import { judge } from '../../src/daemon/rehearsal.js';
import { eventually } from '../support/cli.js';
import { createHost, DAY, startReceiver, statusOf, useCa } from './support.js';

// Rehearsed every 100 seconds: TSIG would refuse a clock that was shifted by a week.
const ca = useCa({ validitySeconds: 1000 });
const INTERVAL = 101_000;

async function serveWebroot(host) {
  mkdirSync(host.path('www'));
  symlinkSync('www', host.path('root'));
  const config = `server { listen 127.0.0.1:${ca.pebble.httpPort}; root ${host.path('root')}; }`;
  onTestFinished((await startNginx({ config })).stop);
  return {
    ...ca.byHttp,
    dnsResolver: ca.bind.address,
    listenHTTP: null,
    webroot: host.path('www'),
  };
}

/** Issues the certificates. `start` has a daemon meet their first rehearsal. */
async function prepare(host, certs) {
  const receiver = await startReceiver();
  host.configure({ notify: [{ webhook: receiver.url }], defaults: { rehearse: true }, certs });
  const { status, stderr } = await host.run('issue');
  expect(status, stderr).toBe(0);
  ca.relay.reset();
  const start = () => {
    host.shiftClock(INTERVAL);
    return host.startDaemon(['--http-port', String(ca.pebble.httpPort)]);
  };
  const told = (events) => eventually(() => expect(receiver.events()).toEqual(events));
  return { receiver, start, told };
}

async function expectWarningAndRecovery(host, name, settings, { breakIt, mend, cause }) {
  const { receiver, start, told } = await prepare(host, { [name]: settings });
  await breakIt();
  const daemon = await start();
  await told(['at-risk']);
  expect(receiver.accepted[0]).toMatchObject({ cert: name, code: cause.code });
  expect(receiver.accepted[0].message).toMatch(cause.message);
  expect(receiver.accepted[0].message).toMatch(/due in \d+ minutes, .* expires in \d+ minutes$/);
  await daemon.stop();
  const rehearsal = { atRisk: true };
  expect(await host.status(name)).toMatchObject({
    state: 'valid',
    needsAttention: true,
    rehearsal,
  });

  await mend();
  await start();
  await told(['at-risk', 'recovery']);
  expect(await host.status(name)).toMatchObject({ needsAttention: false });
  expect(ca.relay.count('newOrder')).toBe(0);
  expect((await host.run('history')).stdout.match(/ error .*/g)).toEqual([
    expect.stringMatching(cause.message),
  ]);
}

test('a webroot that is no longer served is at risk, and recovers once mended', async () => {
  const host = createHost({});
  await expectWarningAndRecovery(host, 'web.example.test', await serveWebroot(host), {
    breakIt: () => rmSync(host.path('root')),
    mend: () => symlinkSync('www', host.path('root')),
    cause: { code: 'probe-failed', message: /HTTP 404/ },
  });
});

test('a TSIG key that the server no longer has is at risk, and recovers once replaced', async () => {
  const host = createHost({});
  const environmentFile = host.path('dns.env');
  const write = (text) => writeFileSync(environmentFile, text, { mode: 0o600 });
  write(readFileSync(ca.bind.environmentFile));
  await expectWarningAndRecovery(
    host,
    'key.example.test',
    { ...ca.byDns, environmentFile },
    {
      async breakIt() {
        await ca.bind.stop();
        ca.bind = await startBind({ port: ca.bind.port, keys: [{ name: 'newer-key' }] });
        ca.byDns.environmentFile = ca.bind.environmentFile;
      },
      mend: () => write(readFileSync(ca.bind.environmentFile)),
      cause: { code: expect.stringMatching(/^dns-|^tsig-/), message: /BADKEY/ },
    },
  );
  expect(await ca.bind.txt('_acme-challenge.key.example.test')).toEqual([]);
});

test('a new CAA record is at risk, and recovers once removed', async () => {
  const name = 'caa.example.test';
  ca.bind.update(`update add ${name} 1 A 127.0.0.1`);
  const settings = { ...ca.byHttp, dnsResolver: ca.bind.address };
  await expectWarningAndRecovery(createHost({}), name, settings, {
    breakIt: () => ca.bind.update(`update add ${name} 1 CAA 0 issue ";"`),
    mend: () => ca.bind.update(`update delete ${name} CAA`),
    cause: { code: 'caa-forbids', message: /allows no CA/ },
  });
});

test('a renewal that is at risk is ordered all the same', async () => {
  const [host, name] = [createHost({}), 'anyway.example.test'];
  const { start, told } = await prepare(host, { [name]: ca.byDns });
  const first = host.leaf(name);
  // Pebble does not look at CAA.
  ca.bind.update(`update add ${name} 1 CAA 0 issue ";"`);
  await start();
  await told(['at-risk']);
  await host.run('issue', '--force');
  await host.issued(name, first);
  expect(ca.relay.count('newOrder')).toBe(1);
});

test('the checks of three certificates ask their CA no more than those of one', async () => {
  const names = ['one', 'two', 'three'].map((name) => `${name}.example.test`);
  const host = createHost({ certs: Object.fromEntries(names.map((name) => [name, ca.byDns])) });
  async function requestsFor(...chosen) {
    ca.relay.reset();
    expect((await host.run('doctor', ...chosen)).status).toBe(0);
    return ca.relay.requests.length;
  }
  const forOne = await requestsFor(names[0]);
  expect(forOne).toBeGreaterThan(0);
  expect(await requestsFor(...names)).toBe(forOne);
});

test('a host that cannot reach its public address is told apart from a broken webroot', async () => {
  const host = createHost({});
  const served = await serveWebroot(host);
  const names = ['nat.example.test', 'broken.example.test'];
  const { receiver, start, told } = await prepare(host, { [names[0]]: served, [names[1]]: served });
  const certs = { [names[0]]: served, [names[1]]: { ...served, webroot: host.path('elsewhere') } };
  host.configure({ notify: [{ webhook: receiver.url }], defaults: { rehearse: true }, certs });
  ca.bind.update(names.map((name) => `update add ${name} 1 A 127.0.0.2`));
  await start();
  await told(['at-risk']);
  expect(receiver.accepted[0]).toMatchObject({ cert: names[1], code: 'probe-failed' });
  expect(receiver.accepted[0].message).toContain('on this host: HTTP 404');
  expect(await host.status(names[0])).toMatchObject({
    needsAttention: false,
    rehearsal: { failures: 0, findings: [{ result: 'warning', code: 'probe-unreachable' }] },
  });
});

test("a broken fallback is told as such, and does not hide the same trouble at the certificate's own CA", async () => {
  const [host, name] = [createHost({}), 'spare.example.test'];
  const spare = await startRelay(ca.pebble);
  onTestFinished(spare.stop);
  const fallback = [{ server: spare.directoryUrl, serverCaFile: spare.caFile }];
  const { receiver, start, told } = await prepare(host, { [name]: { ...ca.byDns, fallback } });
  const refuse = (relay) => relay.intercept(() => problem(403, 'unauthorized', 'closed'));
  refuse(spare);
  await start();
  await told(['at-risk']);
  refuse(ca.relay);
  await told(['at-risk', 'at-risk']);
  const [first, second] = receiver.accepted;
  expect(first.message).toMatch(/^if its own CA failed, so would the renewal: fallback /);
  expect(second).toMatchObject({
    code: first.code,
    message: expect.stringMatching(/^the renewal would fail/),
  });
});

test("a fallback's failures confirm none at the certificate's own CA", () => {
  const own = { check: 'ca', result: 'failed', code: 'network', message: '' };
  const spare = { ...own, fallback: true };
  const last = [[spare], [spare], [own, spare]].reduce(
    (before, findings) => judge(findings, before, { serial: 'a', at: 0 }),
    undefined,
  );
  expect(last.findings.map(({ confirmed }) => confirmed)).toEqual([false, true]);
});

test('a port that closes is at risk where probes came back before, until a renewal gets through', () => {
  const open = [{ check: 'http', result: 'ok', message: '' }];
  const closed = [{ check: 'http', result: 'failed', code: 'probe-unreachable', message: '' }];
  let last;
  const rounds = [
    [open, 'a'],
    [closed, 'a'],
    [open, 'a'],
    [closed, 'a'],
    [closed, 'a'],
    [closed, 'b'],
  ];
  const seen = rounds.map(([findings, serial]) => {
    last = judge(findings, last, { serial, at: 0 });
    return [last.failures, last.findings.some(({ confirmed }) => confirmed)].join();
  });
  expect(seen).toEqual(['0,false', '1,false', '0,false', '1,false', '2,true', '0,false']);
});

test.each([
  [90, 7 * DAY],
  [6, 0.6 * DAY],
])('a certificate of %i days is rehearsed every %i ms', (days, interval) => {
  const cert = { ca: { server: 'a' }, challenge: { kind: 'webroot', path: '/' } };
  const iso = (time) => new Date(time).toISOString();
  const status = statusOf('a', 0, days, { notBefore: iso(0) });
  const first = rehearsalDueAt(cert, status, 0, false);
  const rehearsal = { at: iso(first + 5000), failures: 0 };
  expect(first).toBeLessThanOrEqual(interval);
  expect(rehearsalDueAt(cert, { ...status, rehearsal }, first + 5000, true)).toBe(first + interval);
});

test('the looks at many certificates are spread over the hour', () => {
  const watched = { at: new Date(0).toISOString(), serial: '0a1b', addresses: [] };
  const minutes = Array.from({ length: 2000 }, (_, index) =>
    Math.ceil(watchDueAt(statusOf(`host${index}`, 0, 80, { watched }), 0, false) / 60_000),
  );
  expect([new Set(minutes).size, Math.max(...minutes)]).toEqual([60, 60]);
});
