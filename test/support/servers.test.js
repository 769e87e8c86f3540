import { execFileSync } from 'node:child_process';
import { expect, onTestFinished, test } from 'vitest';
import * as servers from '../../pebble/servers.js';
import { eventually, ROOT } from './cli.js';

async function started(promise) {
  const server = await promise;
  onTestFinished(() => server.stop());
  return server;
}

test('a port that is handed out is kept from other processes, though nothing listens on it', async () => {
  const port = await servers.freePort();
  const script = `import('./pebble/ports.js').then((ports) => ports.reserve(${port})).then(JSON.stringify).then(console.log)`;
  expect(String(execFileSync(process.execPath, ['-e', script], { cwd: ROOT }))).toBe('false\n');
});

test('a secondary BIND takes over the records of its primary', async () => {
  const primary = await started(servers.startBind());
  primary.update('update add a.example.test 1 TXT hello');
  const zones = [{ name: 'example.test', primaryPort: primary.port }];
  const secondary = await started(servers.startBind({ zones }));
  await eventually(async () => expect(await secondary.txt('a.example.test')).toEqual(['hello']));
});

test('a server goes on when it logs much while the test waits synchronously', async () => {
  const bind = await started(servers.startBind());
  bind.update(Array.from({ length: 600 }, (_, n) => `update add n${n}.example.test 1 TXT x`));
  expect(bind.output()).toContain('n599.example.test');
});

test("the relay puts its own address, profiles and renewal information in Pebble's directory", async () => {
  const pebble = await started(servers.startPebble());
  const renewalInfo = { start: 0, end: 1000, retryAfter: 7 };
  const relay = await started(servers.startRelay(pebble, { renewalInfo, profiles: ['short'] }));
  const get = (url) => servers.request(url, { ca: pebble.identity.ca });
  const directory = JSON.parse((await get(relay.directoryUrl)).body);
  expect(directory.newOrder).toContain(`:${relay.port}/`);
  expect(directory.meta.profiles).toHaveProperty('short');
  expect((await get(`${directory.renewalInfo}/AQ.AQ`)).headers['retry-after']).toBe('7');
  relay.intercept(() => servers.problem(429, 'rateLimited', 'slow down'));
  expect((await get(relay.directoryUrl)).status).toBe(429);
  expect(relay.count('directory')).toBe(2);
});

test('nginx serves the given config', async () => {
  const port = await servers.freePort();
  await started(servers.startNginx({ config: `server { listen 127.0.0.1:${port}; return 204; }` }));
  expect((await servers.request(`http://127.0.0.1:${port}/`)).status).toBe(204);
});

test('PostgreSQL keeps its data over a restart', async () => {
  const postgres = await started(servers.startPostgres());
  const psql = (sql) =>
    execFileSync(servers.findProgram('psql').path, ['-XAtc', sql, postgres.url]).toString();
  psql('create table kept as select 7');
  await postgres.restart();
  expect(psql('table kept')).toBe('7\n');
});
