import { expect, onTestFinished, test } from 'vitest';
import { startPgBouncer } from '../../pebble/servers.js';
import { storeFiles } from './database.js';
import { eventually } from '../support/cli.js';
import { newHost, untilDaemonsJoin, untilIdentical, useLab } from './hosts.js';

const lab = useLab({ acme: false });
const name = 'www.example.test';

/** Two hosts that reach the store through PgBouncer. */
async function pooledHosts(settings) {
  const pooler = await startPgBouncer(lab.postgres, settings);
  onTestFinished(pooler.stop);
  const store = await storeFiles(pooler.urlFor(lab.url));
  return [1, 2].map(() => newHost(lab, { [name]: {} }, { store }));
}

test('in session mode, hosts share a certificate and hear of its renewal', async () => {
  const [first, second] = await pooledHosts({ pool_mode: 'session' });
  await Promise.all([first.issue(), second.issue()]);
  await untilIdentical([first, second], [name]);

  second.start();
  await untilDaemonsJoin(lab, 1);
  await first.issue('--force');
  await eventually(() => expect(second.pair(name) === first.pair(name)).toBe(true));
});

test.each([
  ['transaction mode', { pool_mode: 'transaction' }],
  ['session mode with no reset', { pool_mode: 'session', server_reset_query: '' }],
])('in %s, a session that another process has used is refused', async (_, settings) => {
  const [first, second] = await pooledHosts({ ...settings, default_pool_size: 1 });
  await first.issue();
  expect((await second.run('issue')).status).toBe(1);
  expect(await second.status()).toMatchObject([
    { state: 'placeholder', lastError: { code: 'store-pooled' } },
  ]);
});
