import { expect, test } from 'vitest';
import { createHost, startReceiver } from '../daemon/support.js';
import { dnsChallenge } from '../e2e/site.js';
import { takeDown, useCas } from '../reconcile/cas.js';
import { eventually } from '../support/cli.js';

const lab = useCas(2);
const NAME = 'www.example.test';

test('an order at the fallback CA sends fallback by default, and issued to those who chose it', async () => {
  const [home, second] = lab.cas;
  const [usual, chosen] = [await startReceiver(), await startReceiver()];
  const settings = { ...home.settings, ...dnsChallenge(lab.bind), fallback: [second.settings] };
  const host = createHost({
    notify: [{ webhook: usual.url }, { webhook: chosen.url, events: ['issued'] }],
    certs: { [NAME]: settings },
  });
  const end = takeDown(home.relay);
  const daemon = await host.startDaemon();
  await eventually(() => usual.accepted.length > 0 && chosen.accepted.length > 0);
  await daemon.stop();
  const notAfter = new Date(host.leaf(NAME).validTo).toISOString();
  expect(usual.accepted).toMatchObject([{ event: 'fallback', cert: NAME, notAfter }]);
  expect(chosen.accepted).toMatchObject([{ event: 'issued', cert: NAME, notAfter }]);

  end();
  for (const args of [['issue'], ['issue', '--force']]) {
    expect((await host.run(...args)).status).toBe(0);
  }
  expect([usual.events(), chosen.events()]).toEqual([['fallback'], ['issued', 'issued']]);

  expect((await host.run('regenerate', NAME)).status).toBe(0);
  expect(chosen.events()).toEqual(['issued', 'issued', 'issued']);
});
