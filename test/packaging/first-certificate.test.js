import { basename } from 'node:path';
import { expect } from 'vitest';
import { eventually } from '../support/cli.js';
import { blocksOf, SERVER, useBootedHosts } from './support.js';

const booted = useBootedHosts(['1', '2']);

booted(
  "the README's commands give a certificate that is served and stays so",
  async (host, deb, next) => {
    const { text } = blocksOf('README.md', /first .*certificate/i).find(
      (each) => each.language === 'sh',
    );
    const commands = text.replaceAll('\\\n', '').trim().split('\n');
    expect(commands[0]).toMatch(/apt install \.\/certkeep\*\.deb/);
    expect(commands.length).toBeLessThanOrEqual(4);
    const [, name] = /certkeep add (\S+)/.exec(text);
    const servedNow = async () => {
      const served = await host.served(name);
      const live = await host.certificateIn(`/var/lib/acme/${name}/fullchain.pem`);
      expect(served.issuer).toContain('Pebble');
      expect(served.serialNumber).toBe(live.serialNumber);
      expect(Date.parse(served.validTo)).toBeGreaterThan(Date.now());
      return served.serialNumber;
    };
    const patiently = (check) => eventually(check, { intervalMs: 500, timeoutMs: 120_000 });

    host.setLifetime(20);
    host.bring(deb, basename(deb));
    await host.boot();
    for (const command of commands) {
      const withOurCa = command.replace('certkeep add', `certkeep add --server ${SERVER}`);
      await host.run(`cd /root; bash -o pipefail -c '${withOurCa}'`);
    }
    const first = await patiently(servedNow);
    await patiently(async () => (await servedNow()) !== first);

    host.setLifetime(90 * 86_400);
    expect(await host.boot()).toBe('running');
    await patiently(servedNow);
    await host.install(next);
    await patiently(servedNow);
    expect(await host.show('certkeep')).toBe('active');
  },
);
