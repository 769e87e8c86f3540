// Processes that share a state directory, and have read different configs.
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createHost, NAME } from './support.js';

const ONE = { [NAME]: {} };
const TWO = { [NAME]: { extraDomainNames: ['added.example.test'] } };

test('an old reading of the config does not undo what a newer one ordered', async () => {
  const host = createHost();
  const old = await host.open(ONE);
  await old.run();
  await (await host.open(TWO)).run();
  const chain = host.live('fullchain.pem');
  expect((await old.run({ mode: 'daemon' })).error.code).toBe('config-outdated');
  expect(host.live('fullchain.pem')).toBe(chain);
});

test('a config that is changed back gets its old names again', async () => {
  const host = createHost();
  for (const certs of [ONE, TWO, ONE, TWO]) {
    expect((await (await host.open(certs)).run()).action).toBe('issued');
  }
});

async function twoFiles() {
  const host = createHost();
  const [a, b] = [await host.open(ONE), await host.open(TWO, { file: 'other.yaml' })];
  const actions = [];
  for (const { run } of [a, b, a, b, a]) actions.push((await run()).action);
  return { host, a, b, actions };
}

test('two configs that differ order once each, and the error names both', async () => {
  const { host, a, actions } = await twoFiles();
  expect(actions).toEqual(['issued', 'issued', 'none', 'none', 'none']);
  const { lastError, needsAttention } = await a.status();
  expect([lastError.code, needsAttention]).toEqual(['config-conflict', true]);
  expect(lastError.message).toContain(`${host.path('certs.yaml')} and ${host.path('other.yaml')}`);
});

test('--force settles a conflict the other way', async () => {
  const { a, b } = await twoFiles();
  expect((await a.run({ force: true })).error).toBeUndefined();
  expect(await b.run()).toMatchObject({ action: 'none', error: { code: 'config-conflict' } });
});

test('deleting the other config settles a conflict, even while its process runs', async () => {
  const { host, a, b } = await twoFiles();
  rmSync(host.path('other.yaml'));
  expect((await a.run()).action).toBe('issued');
  expect((await b.run()).action).toBe('none');
});

test('a config that gives way still renews a certificate that is running out', async () => {
  const { host, a } = await twoFiles();
  host.now = Date.parse((await a.status()).notAfter) - 60_000;
  expect((await a.run()).action).toBe('issued');
});
