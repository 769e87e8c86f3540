import { expect, test } from 'vitest';
import { takeDown } from '../reconcile/cas.js';
import { createHost, useCa } from './support.js';

const ca = useCa();
const [OLD, NEW] = ['old.example.test', 'new.example.test'];

test("a daemon's placeholder stops waiting once another process is served by the CA", async () => {
  const host = createHost({ certs: { [OLD]: ca.byDns } });
  const end = takeDown(ca.relay);
  for (let failures = 0; failures < 3; failures++) await host.run('issue');
  end();
  const daemon = await host.startDaemon();
  await daemon.logs(/down/);
  expect(Date.parse((await host.status(OLD)).retryAt) - Date.now()).toBeGreaterThan(3_600_000);

  const other = createHost({ stateDir: host.path('state'), certs: { [NEW]: ca.byDns } });
  expect((await other.run('issue')).status).toBe(0);
  host.shiftClock(61_000);
  await host.issued(OLD);
});
