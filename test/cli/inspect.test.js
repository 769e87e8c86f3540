import { expect, test } from 'vitest';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';

async function issued() {
  const cwd = tempDir();
  const certs = { 'good.test': { validMinDays: 45 }, 'bad.test': { postRun: 'exit 3' } };
  writeConfig(cwd, { defaults: { server: 'selfsigned' }, certs });
  const run = (...args) => certkeep(args, { cwd });
  await run('issue');
  return run;
}

test("status --attention lists those that need a person, with each error's next step", async () => {
  const run = await issued();
  const { status, stdout } = await run('status', '--attention');
  expect([status, stdout.includes('good.test')]).toEqual([1, false]);
  expect(stdout).toMatch(/bad\.test[^]*hook-failed\)\n {2}Fix postRun/);
  expect(JSON.parse((await run('status', '--attention', '--json')).stdout).certs).toMatchObject([
    { name: 'bad.test', lastError: { hint: expect.stringContaining('Fix postRun') } },
  ]);
  expect((await run('status', '--attention', 'good.test')).status).toBe(0);
});

test('show says when and why it renews, and what is pending', async () => {
  const run = await issued();
  expect(JSON.parse((await run('show', 'good.test', '--json')).stdout)).toMatchObject({
    keyType: 'ec256',
    server: 'selfsigned',
    renewReason: 'validMinDays decides',
    files: expect.arrayContaining([expect.stringMatching(/good\.test\/key\.pem$/)]),
    pending: [],
  });
  const { status, stdout } = await run('show', 'bad.test');
  expect([status, stdout]).toEqual([1, expect.stringMatching(/Pending +postRun[^]*Fix postRun/)]);
});

test('history lists one certificate or all, and refuses a name it has never met', async () => {
  const run = await issued();
  const { history } = JSON.parse((await run('history', 'bad.test', '--json')).stdout);
  expect(history.map(({ event, code }) => code ?? event)).toEqual([
    'order',
    'install',
    'hook-failed',
  ]);
  expect((await run('history')).stdout).toMatch(/UTC +good\.test +install/);
  expect((await run('history', 'other.test')).status).toBe(2);
});

test.each([
  ['renew --dry-run', 'issue'],
  ['certonly --webroot -w /srv -d a.test', 'add'],
  ['certificates', 'status'],
  ['list', 'status'],
  ['delete --cert-name a.test', 'remove'],
])('"%s" points to %s', async (line, ours) => {
  const { status, stderr } = await certkeep(line.split(' '));
  expect([status, stderr]).toEqual([2, expect.stringContaining(`"certkeep ${ours}`)]);
});
