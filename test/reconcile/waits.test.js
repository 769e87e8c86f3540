// What goes on while something else is stuck, slow, refused or unreadable.
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { delimiter, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { createSite, dnsChallenge, manyCerts, useServers } from '../e2e/site.js';
import { eventually } from '../support/cli.js';
import { createHost, NAME, serveLive, verifyingHost } from './support.js';

const servers = useServers();

function start(site, args, options) {
  const child = site.spawn(args, options);
  onTestFinished(() => (child.kill('SIGKILL'), child.done));
  return child;
}

const ordering = ({ output }) => output.stderr.match(/host\d+\S*: ordering/g)?.length ?? 0;

/** An `exec` provider whose program runs `script`. Pebble is not told, so use it for failures. */
function execChallenge(site, script) {
  const [program, environmentFile] = ['dns.sh', 'dns.env'].map((f) => join(site.directory, f));
  writeFileSync(program, `#!/bin/sh\ncd '${site.directory}'\n${script}\n`, { mode: 0o700 });
  writeFileSync(environmentFile, `EXEC_PATH=${program}\n`, { mode: 0o600 });
  const dns = { dnsResolver: servers.bind.address, dnsPropagationCheck: false };
  return { dnsProvider: 'exec', environmentFile, dnsPropagationWait: 0, ...dns };
}

test('a CA that never answers gets 100 orders, and holds up no other CA', async () => {
  const sockets = [];
  const silent = createServer((socket) => sockets.push(socket.on('error', () => {})));
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => (silent.close(), sockets.forEach((socket) => socket.destroy())));
  const server = `https://127.0.0.1:${silent.address().port}/dir`;
  const site = await createSite(servers, { ...manyCerts(105, { server }), [NAME]: {} });
  const child = start(site, ['issue']);
  await eventually(() => site.isIssued(NAME) && ordering(child) >= 100);
  expect(ordering(child)).toBe(100);
});

test('orders that wait for one DNS host are open side by side, and leave room for others', async () => {
  const waiting = { ...dnsChallenge(servers.bind), dnsPropagationWait: 600 };
  // The records that this leaves would hide the zone's wildcard from other tests' names.
  const certs = Array.from({ length: 45 }, (_, i) => [`host${i}.slow.example.test`, waiting]);
  const site = await createSite(servers, { ...Object.fromEntries(certs), [NAME]: {} });
  const child = start(site, ['issue']);
  await eventually(() => site.isIssued(NAME) && servers.relay.count('newOrder') >= 41);
  expect(ordering(child)).toBe(40);
});

test('sixty certificates with hooks are issued within 128 file descriptors', async () => {
  const certs = manyCerts(60, { postRun: 'true', reloadServices: ['web'] });
  const site = await createSite(servers, certs);
  await site.issue([], { prefix: ['sh', '-c', 'ulimit -n 128 && exec "$@"', 'sh'] });
  expect(Object.keys(certs).filter((name) => !site.isIssued(name))).toEqual([]);
  expect(site.reloads()).toEqual(['web']);
});

test('a record that the provider could not remove is kept in mind, and removed later', async () => {
  const site = await createSite(servers, {});
  const script =
    'if test "$1" = present; then touch "txt$3"; else test ! -e down && rm "txt$3"; fi';
  site.configure({ [NAME]: { ...execChallenge(site, script), domain: 'left.example.test' } });
  const down = join(site.directory, 'down');
  writeFileSync(down, '');
  const left = () => JSON.parse(site.read('.certkeep', `host/${NAME}.json`)).leftovers;
  for (let run = 0; run < 4; run++) await site.run(['issue']);
  expect(left().challenges).toHaveLength(3);
  await site.run(['issue']);
  expect(left()).toMatchObject({ failures: 2, retryAt: expect.any(Number) });

  rmSync(down);
  await site.run(['issue']);
  expect(left()).toBeUndefined();
  expect(readdirSync(site.directory).filter((file) => file.startsWith('txt'))).toEqual([]);
  expect(servers.relay.count('newOrder')).toBe(3);
});

test('status runs no sops for certificates that are failing', async () => {
  const site = await createSite(servers, {});
  const challenge = execChallenge(site, 'exit 1');
  site.configure(manyCerts(20, challenge));
  await site.run(['issue']);
  const metadata = 'sops_version=3.9.0\nsops_mac=x\nsops_lastmodified=2030-01-01T00:00:00Z\n';
  const key = 'sops_pgp__list_0__map_fp=AB\nsops_pgp__list_0__map_enc=x\n';
  writeFileSync(challenge.environmentFile, `A=ENC[AES256_GCM,data:AA==]\n${key}${metadata}`);
  const [program, ran] = ['sops', 'sops.ran'].map((file) => join(site.directory, file));
  writeFileSync(program, '#!/bin/sh\ntouch "$0.ran"; exit 1\n', { mode: 0o700 });
  const env = { PATH: site.directory + delimiter + process.env.PATH };

  const { certs } = JSON.parse((await site.run(['status', '--json'], { env })).stdout);
  expect(certs.map(({ failures }) => failures)).toEqual(Array(20).fill(1));
  expect(existsSync(ran)).toBe(false);
  await site.run(['issue'], { env });
  expect(existsSync(ran)).toBe(true);
});

test('a forced order inside a Retry-After says until when and why, and so does status', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  await site.issue();
  const refusal = problem(429, 'rateLimited', 'too many of these', { 'retry-after': '7200' });
  servers.relay.intercept(({ kind }) => kind === 'newOrder' && refusal);
  await site.run(['issue', '--force']);

  const { status, stdout, stderr } = await site.run(['issue', '--force']);
  const [hold] = (await site.status(NAME)).holds;
  const until = `${hold.until.slice(0, 16).replace('T', ' ')} UTC`;
  expect([status, stdout]).toEqual([1, `${NAME}: waiting until ${until}\n`]);
  expect(stderr).toContain('too many of these');
  expect((await site.run(['status'])).stdout).toMatch(new RegExp(`${until}: .*too many of these`));
  expect(servers.relay.count('newOrder')).toBe(2);
});

test('status lists a certificate that cannot be read, with its error', async () => {
  const site = await createSite(servers, manyCerts(2));
  await site.issue();
  const unreadable = site.path('.certkeep', 'certs/host0.example.test.json');
  rmSync(unreadable);
  mkdirSync(unreadable);
  const { status, stdout } = await site.run(['status', '--json']);
  expect(status).toBe(1);
  expect(JSON.parse(stdout).certs).toMatchObject([
    { name: 'host0.example.test', needsAttention: true, lastError: { code: 'system-error' } },
    { name: 'host1.example.test', state: 'valid' },
  ]);
});

test('forty hooks that hang hold up neither the order nor the reload of another certificate', async () => {
  const host = createHost();
  const slow = Array.from({ length: 40 }, (_, i) => [`h${i}.test`, { postRun: host.gate('hook') }]);
  const certs = { ...Object.fromEntries(slow), [NAME]: { reloadServices: ['web'] } };
  const ended = [];
  const { runAll } = await host.open(certs, { maxConcurrentRenewals: 5 });
  const running = runAll({ onResult: ({ name, action }) => ended.push([name, action]) });
  await eventually(() => ended.length > 0);
  expect(ended).toEqual([[NAME, 'issued']]);
  expect(host.lines('calls')).toEqual(['web']);
  host.release('hook');
  expect((await running).filter(({ error }) => error)).toEqual([]);
});

test('a service that listens twelve seconds after its restart is restarted once', async () => {
  const { host, port, run } = await verifyingHost();
  const running = run();
  await eventually(() => host.lines('calls').length > 0);
  await new Promise((resolve) => setTimeout(resolve, 12_000));
  await serveLive(host, port);
  expect((await running).error).toBeUndefined();
  expect(host.lines('calls')).toEqual(['app']);
});
