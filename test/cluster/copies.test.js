import { expect, onTestFinished, test } from 'vitest';
import { openStore } from '../../src/cluster/open-store.js';
import { tempDir } from '../support/cli.js';
import { context, dump, sql } from './database.js';
import { useLab } from './hosts.js';

const lab = useLab({ acme: false });

async function openHost() {
  const store = await openStore({ stateDir: tempDir(), store: lab.files }, context);
  onTestFinished(() => store.close());
  return store;
}

test('records of any collection are given back after a restore, the newest winning', async () => {
  const [stale, fresh] = [await openHost(), await openHost()];
  await fresh.put('holds', 'changed', 1);
  const restore = await dump(lab.url, 'clean');
  await fresh.put('holds', 'changed', 2);
  await stale.sync();
  await fresh.put('holds', 'changed', 3);
  await fresh.put('holds', 'added', 4);
  await restore();
  for (const host of [stale, fresh, stale]) await host.sync();
  const newcomer = await openHost();
  expect([await newcomer.get('holds', 'changed'), await newcomer.get('holds', 'added')]).toEqual([
    3, 4,
  ]);
});

test('an account that the release wrote does not come back over a newer one', async () => {
  const [first, late] = [await openHost(), await openHost()];
  await first.put('accounts', 'a', { keyPem: 'old' });
  await sql(lab.url, `UPDATE certkeep_records SET revision = 'undated' WHERE id = 'a'`);
  const restore = await dump(lab.url, 'clean');
  await first.put('accounts', 'a', { keyPem: 'new' });
  await late.sync();
  await restore();
  expect(await late.get('accounts', 'a')).toEqual({ keyPem: 'new' });
});

test('a record that one host has deleted is not brought back by another', async () => {
  const [one, other] = [await openHost(), await openHost()];
  await one.put('holds', 'a', 1);
  await other.sync();
  await one.delete('holds', 'a');
  await other.sync();
  expect(await one.list('holds')).toEqual([]);
});

test.each([
  ['deleted', `DELETE FROM certkeep_records`],
  ['damaged', `UPDATE certkeep_records SET sealed = ''`],
  ['rolled back in place', `UPDATE certkeep_records SET (revision, sealed) = (TABLE backup)`],
])('an account that was %s is mended by a host that has only read it', async (_, change) => {
  const [writer, reader, newcomer] = [await openHost(), await openHost(), await openHost()];
  const where = `WHERE collection = 'accounts'`;
  await writer.put('accounts', 'a', { keyPem: 'old' });
  await sql(
    lab.url,
    `CREATE TABLE backup AS SELECT revision, sealed FROM certkeep_records ${where}`,
  );
  await writer.put('accounts', 'a', { keyPem: 'new' });
  await reader.sync();
  await sql(lab.url, `${change} ${where}`);
  for (const host of [reader, newcomer]) {
    expect(await host.get('accounts', 'a')).toEqual({ keyPem: 'new' });
  }
});

test('tables whose rows are still being restored are neither read nor completed', async () => {
  await (await openHost()).put('accounts', 'a', 1);
  await sql(lab.url, 'ALTER TABLE certkeep_records DROP CONSTRAINT certkeep_records_pkey');
  await expect((await openHost()).get('accounts', 'a')).rejects.toMatchObject({
    code: 'store-empty',
  });
});
