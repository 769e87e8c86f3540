import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { createPulse } from '../../src/notify/heartbeat.js';
import { createHost, recordingContext } from '../daemon/support.js';
import { eventually } from '../support/cli.js';

const local = { server: 'selfsigned' };

async function startMonitor() {
  const monitor = { beats: [], answer: 200 };
  const server = createServer(({ method, url }, response) => {
    monitor.beats.push(`${method} ${url}`);
    response.writeHead(monitor.answer).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  monitor.url = `http://127.0.0.1:${server.address().port}/MARKED-SECRET?status=up`;
  return monitor;
}

test('issue beats only if no certificate of the whole config needs a person', async () => {
  const monitor = await startMonitor();
  const host = createHost({ heartbeat: monitor.url, certs: { 'a.test': local, 'b.test': local } });
  await host.run('issue', 'a.test');
  expect(monitor.beats).toEqual([]);
  await host.run('issue');
  await host.run('issue', '--dry-run');
  expect(monitor.beats).toEqual(['GET /MARKED-SECRET?status=up']);

  monitor.answer = 404;
  const { status, stderr } = await host.run('issue');
  expect([status, stderr]).toEqual([0, expect.stringContaining('answered HTTP 404')]);
  expect(stderr).not.toContain('MARKED-SECRET');
});

test('the daemon beats to the URL in heartbeatFile, and check reads that file', async () => {
  const monitor = await startMonitor();
  const host = createHost({ heartbeatFile: 'url', certs: { 'a.test': local } });
  writeFileSync(host.path('url'), 'MARKED-SECRET\n', { mode: 0o600 });
  expect((await host.run('check')).stderr).toMatch(/url holds no http or https URL/);
  writeFileSync(host.path('url'), `${monitor.url}\n`);
  await host.startDaemon();
  await eventually(() => monitor.beats.length === 1);
  host.shiftClock(300_000);
  await eventually(() => monitor.beats.length === 2);
});

test('beats come every five minutes while all is well, and soon after one that was missed', async () => {
  const monitor = await startMonitor();
  const context = recordingContext(0);
  const pulse = createPulse(() => context.time < 400_000 || context.time >= 700_000, context);
  const times = [];
  for (; context.time <= 1_040_000; context.time += 1000) {
    monitor.answer = context.time === 1_000_000 ? 500 : 200;
    await pulse({ url: monitor.url });
    if (monitor.beats.length > times.length) times.push(context.time / 1000);
  }
  expect(times).toEqual([0, 300, 700, 1000, 1030]);
});
