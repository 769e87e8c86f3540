import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, startNginx } from '../../pebble/servers.js';
import { certkeep, eventually } from '../support/cli.js';
import { createHost, startReceiver, useCa } from './support.js';

const ca = useCa();
const NAME = 'www.example.test';
const [MINUTE, HOUR] = [60_000, 3_600_000];
const preloads = ['shifted-clock.js', 'two-addresses.js'];
const env = {
  NODE_OPTIONS: preloads.map((file) => `--import ${new URL(file, import.meta.url)}`).join(' '),
};

/** A certificate that has been renewed once, with the pair before it in `old.pem`. */
async function createSite() {
  const host = createHost({ certs: { [NAME]: ca.byHttp } });
  await host.run('issue');
  copyFileSync(host.live(NAME, 'full.pem'), host.path('old.pem'));
  await host.run('regenerate', NAME);
  ca.relay.reset();
  const [port, statusPort, receiver] = [await freePort(), await freePort(), await startReceiver()];
  const get = async (path) => (await fetch(`http://127.0.0.1:${statusPort}${path}`)).text();
  const current = async () => JSON.parse(await get('/status.json')).certs[0];
  let shift = 0;
  return {
    ...host,
    port,
    receiver,
    get,
    current,
    /** `files` has the PEM file for each address. */
    async serve(files) {
      const blocks = Object.entries(files).map(
        ([ip, file]) =>
          `server { listen ${ip}:${port} ssl; ssl_certificate ${file}; ssl_certificate_key ${file}; }`,
      );
      const nginx = await startNginx({ config: blocks.join('\n') });
      onTestFinished(nginx.stop);
      return nginx;
    },
    watch: (settings, target) =>
      host.configure({
        listenStatus: `127.0.0.1:${statusPort}`,
        notify: [{ webhook: receiver.url, ...target }],
        certs: { [NAME]: { ...ca.byHttp, verify: [`127.0.0.1:${port}`], ...settings } },
      }),
    logged: {
      reloadServices: ['nginx'],
      reloadCommand: ['sh', '-c', `echo "$0" >> ${host.path('ran')}`],
    },
    verify: (...args) => certkeep(['-c', host.configFile, 'verify', ...args], { env }),
    /** Moves the clock on by `step` until the daemon has looked again and has run what it owes. */
    async nextLook(step) {
      const before = (await current())?.watched?.at;
      const isOver = async () => {
        const { watched, hooksPending } = await current();
        return watched?.at !== before && !hooksPending && watched.addresses;
      };
      return eventually(() => {
        host.shiftClock((shift += step));
        return eventually(isOver, { timeoutMs: 3000 });
      });
    },
    async start() {
      const daemon = await host.startDaemon([], env);
      await eventually(async () => (await current()).watched !== undefined);
      return daemon;
    },
  };
}

test('nginx is put back on an old pair, and gets the new one again with no order', async () => {
  const site = await createSite();
  const served = site.path('served.pem');
  copyFileSync(site.live(NAME, 'full.pem'), served);
  const nginx = await site.serve({ '127.0.0.1': served });
  const postRun = `cp full.pem ${served}; echo postRun >> ${site.path('ran')}`;
  site.watch({ postRun, reloadServices: ['nginx'], reloadCommand: nginx.reloadCommand });
  await site.start();
  expect(site.lines('ran')).toEqual([]);

  for (const times of [1, 2]) {
    copyFileSync(site.path('old.pem'), served);
    nginx.reload();
    await eventually(async () => /stale/.test((await site.verify()).stdout));
    await site.nextLook(HOUR);
    await eventually(async () => (await site.verify()).status === 0);
    await eventually(async () => (await site.nextLook(HOUR))[0].state === 'ok');
    expect(site.lines('ran')).toHaveLength(times);
  }
  expect([ca.relay.count('newOrder'), site.receiver.events()]).toEqual([0, []]);
});

test('of two addresses behind one name the stale one is named, and the hooks run only once', async () => {
  const site = await createSite();
  const second = site.path('old.pem');
  const nginx = await site.serve({ '127.0.0.1': site.live(NAME, 'full.pem'), '127.0.0.2': second });
  const address = `both.example.test:${site.port}`;
  site.watch({ ...site.logged, verify: [address] }, { events: ['stale', 'recovery'] });
  const once = await site.verify('--json');
  expect([once.status, site.lines('ran')]).toEqual([1, []]);
  expect(JSON.parse(once.stdout).certs[0].addresses).toMatchObject([
    { address, ip: '127.0.0.1', state: 'ok' },
    { address, ip: '127.0.0.2', state: 'stale', error: { code: 'verify-mismatch' } },
  ]);

  const daemon = await site.start();
  await site.nextLook(MINUTE);
  await eventually(() => site.receiver.accepted.length > 0);
  const named = `${address} at 127.0.0.2 serves another certificate`;
  expect(site.receiver.accepted).toMatchObject([{ message: expect.stringContaining(named) }]);
  expect(await site.get('/metrics')).toContain(
    `certkeep_cert_address_state{name="${NAME}",address="${address}",ip="127.0.0.2",state="stale"} 1`,
  );
  await daemon.stop();
  expect(await site.run('status')).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(`UTC: ${named}.* valid until .*\n +Check that the service`),
  });
  const { stdout: history } = await site.run('history');
  expect(history).toMatch(/hooks +done again, for a stale address: reload nginx\n/);
  expect(history.match(/ error .*/g)).toEqual([expect.stringContaining(named)]);

  await site.start();
  await site.nextLook(HOUR);
  writeFileSync(second, readFileSync(site.live(NAME, 'full.pem')));
  nginx.reload();
  await eventually(async () => (await site.nextLook(HOUR))[1].state === 'ok');
  await eventually(() => expect(site.receiver.events()).toEqual(['stale', 'recovery']));
  expect([site.lines('ran'), ca.relay.count('newOrder')]).toEqual([['nginx'], 0]);
});

test('a stopped service is reported and not restarted', async () => {
  const site = await createSite();
  const nginx = await site.serve({ '127.0.0.1': site.live(NAME, 'full.pem') });
  site.watch(site.logged);
  await site.start();
  await nginx.stop();
  await site.nextLook(HOUR);
  expect(await site.nextLook(MINUTE)).toMatchObject([{ state: 'down', confirmed: true }]);
  await eventually(() => site.receiver.accepted.length > 0);
  expect(site.receiver.accepted).toMatchObject([{ event: 'failure', code: 'verify-unreachable' }]);
  expect([(await site.current()).needsAttention, site.lines('ran')]).toEqual([true, []]);
});

test("a stale service's hooks wait while they might start another that was stopped", async () => {
  const site = await createSite();
  await site.serve({ '127.0.0.1': site.path('old.pem') });
  const verify = [site.port, await freePort()].map((port) => `127.0.0.1:${port}`);
  site.watch({ ...site.logged, verify });
  await site.start();
  await site.nextLook(MINUTE);
  await eventually(() => site.receiver.accepted.length === 2);
  expect(site.receiver.accepted).toMatchObject([
    { event: 'failure', code: 'verify-mismatch' },
    { event: 'failure', code: 'verify-unreachable' },
  ]);
  expect(site.lines('ran')).toEqual([]);
});

test('verify reports a chain without its intermediate, and passes over a loopback address that is not used', async () => {
  const site = await createSite();
  writeFileSync(site.path('leaf.pem'), site.key(NAME) + site.leaf(NAME).toString());
  await site.serve({ '127.0.0.2': site.path('leaf.pem') });
  site.watch({ verify: [`both.example.test:${site.port}`] });
  const { status, stdout } = await site.verify();
  expect(stdout).toMatch(
    /^www.example.test\n {2}incomplete .* at 127.0.0.2 .*\n +.*fullchain.pem.*\n$/,
  );
  expect(status).toBe(0);
});

test('verify says so if there is no real certificate to compare with', async () => {
  const host = createHost({
    certs: { [NAME]: { ...ca.byHttp, verify: [`127.0.0.1:${await freePort()}`] } },
  });
  await host.run('placeholders');
  const { status, stdout } = await host.run('verify', '--json');
  expect([status, JSON.parse(stdout).certs[0].error.code]).toEqual([1, 'not-issued']);
});
