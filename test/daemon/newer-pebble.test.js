// Renewal information and profiles from a CA that has them itself, with no relay in between.
import { describe, expect, test } from 'vitest';
import { locate } from '../../pebble/programs.js';
import { request } from '../../pebble/servers.js';
import { eventually } from '../support/cli.js';
import { createHost, DAY, revokeFromOutside, startReceiver, useCa } from './support.js';

const NAME = 'www.example.test';

describe.skipIf(!locate('newer-pebble'))('against Pebble 2.10', () => {
  const profiles = { classic: (90 * DAY) / 1000, shortlived: (6 * DAY) / 1000 };
  const ca = useCa({ program: 'newer-pebble', profiles });

  const configWith = (profile, top) => ({
    certs: { [NAME]: { ...ca.byHttp, server: ca.pebble.directoryUrl, profile, reuseKey: true } },
    ...top,
  });

  async function issue(host, ...args) {
    const { status, stderr } = await host.run('issue', '-v', ...args);
    expect(status, stderr).toBe(0);
    return stderr;
  }

  test('the profile sets the lifetime, and a name that the CA lacks is refused', async () => {
    const host = createHost({});
    for (const [profile, seconds] of Object.entries(profiles)) {
      host.configure(configWith(profile));
      await issue(host);
      const { validFrom, validTo } = host.leaf(NAME);
      // RFC 5280 counts the last second in.
      expect((Date.parse(validTo) - Date.parse(validFrom)) / 1000 + 1).toBe(seconds);
    }
    host.configure(configWith('longlived'));
    expect((await host.run('issue')).stderr).toContain('one of: classic, shortlived');
  });

  test.each(Object.keys(profiles))('a %s certificate is due within its window', async (profile) => {
    const host = createHost(configWith(profile));
    const [, url] = /GET (\S+renewalInfo\S+): 200/.exec(await issue(host));
    const { suggestedWindow } = JSON.parse(
      (await request(url, { ca: ca.pebble.identity.ca })).body,
    );
    const renewAt = Date.parse((await host.status(NAME)).renewAt);
    expect(renewAt).toBeGreaterThanOrEqual(Date.parse(suggestedWindow.start));
    expect(renewAt).toBeLessThanOrEqual(Date.parse(suggestedWindow.end));
  });

  test('the CA takes a renewal as the replacement of the order before it', async () => {
    const host = createHost(configWith('classic'));
    const orderIn = (log) => /my-order\/([\w-]+)/.exec(log)[1];
    let old;
    // Only the usual kind of serial is tried here: one that DER need not pad.
    do old = orderIn(await issue(host, '--force'));
    while (!/^[0-7]/.test(host.leaf(NAME).serialNumber));
    const renewal = orderIn(await issue(host, '--force'));
    await eventually(() =>
      expect(ca.pebble.output()).toContain(`order "${renewal}" is a replacement of "${old}"`),
    );
  });

  test("a revocation from outside shows in the CA's window, and leads to a new key", async () => {
    const receiver = await startReceiver();
    const host = createHost(configWith('classic', { notify: [{ webhook: receiver.url }] }));
    await issue(host);
    const [leaf, key] = [host.leaf(NAME), host.key(NAME)];
    await host.startDaemon();
    await revokeFromOutside(ca.pebble, leaf, key);
    host.shiftClock(DAY / 2);
    await host.issued(NAME, leaf);
    expect(host.key(NAME)).not.toBe(key);
    await eventually(() => expect(receiver.events()).toEqual(['revoked']));
  });
});
