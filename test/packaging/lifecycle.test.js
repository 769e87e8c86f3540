// The package's life under a real systemd: from installing it to purging it.
import { existsSync } from 'node:fs';
import { expect } from 'vitest';
import { eventually } from '../support/cli.js';
import { blocksOf, buildPackages, CONFIG, useBootedHosts } from './support.js';

const booted = useBootedHosts(['1', '2']);
const A = 'a.example.test';
const B = 'b.example.test';

booted(
  'the daemon starts with its config, and lasts until it is purged',
  async (host, deb, next) => {
    await host.boot();
    expect((await host.try('command -v node nodejs')).stdout).toBe('');
    expect(await host.install(deb)).toContain('certkeep add');
    expect(await host.show('certkeep')).toBe('inactive');
    expect(await host.boot()).toBe('running');

    host.configure({ [A]: {} });
    await host.reaches('certkeep', 'active');
    // Being ready means that there is a pair to serve.
    await host.run(`test -s /var/lib/acme/${A}/key.pem`);
    const first = await host.issued(A);

    const pid = await host.show('certkeep', 'MainPID');
    host.configure({ [A]: {}, [B]: {} });
    await host.run('systemctl reload certkeep');
    await host.issued(B);
    expect(await host.show('certkeep', 'MainPID')).toBe(pid);

    await host.install(next);
    expect(await host.show('certkeep')).toBe('active');
    expect(await host.show('certkeep', 'MainPID')).not.toBe(pid);

    await host.run('systemctl stop certkeep');
    expect(await host.show('certkeep.path')).toBe('inactive');
    expect(await host.boot()).toBe('running');
    expect(await host.show('certkeep')).toBe('active');

    const files = `sha256sum ${CONFIG} /var/lib/acme/${A}/*.pem; find /var/lib/acme | sort`;
    await host.run('apt-get remove -y certkeep');
    expect(await host.show('certkeep')).toBe('inactive');
    const kept = await host.run(files);
    await host.install(next);
    expect(await host.show('certkeep')).toBe('active');
    expect((await host.issued(A)).serialNumber).toBe(first.serialNumber);
    await host.run('apt-get purge -y certkeep');
    expect(await host.run(files)).toBe(kept);
    expect(await host.run('find /etc/systemd /usr /var/lib/systemd -name "certkeep*"')).toBe('');
  },
);

booted(
  'a typo fails the reload, and stops neither an upgrade nor a boot',
  async (host, deb, next) => {
    host.preinstall(deb);
    host.configure({ [A]: {}, [B]: {} });
    await host.boot();
    await host.issued(A);
    await host.reaches('certkeep', 'active');
    const pid = await host.show('certkeep', 'MainPID');
    host.configure({ [A]: {}, [B]: { group: 'no-such-group' } });
    await host.run('systemctl reload certkeep');

    host.configure({ [A]: {}, [B]: { reloadServcies: ['nginx'] } });
    expect((await host.try('systemctl reload certkeep')).status).toBe(1);
    expect(await host.journal('certkeep')).toContain('reloadServcies');
    expect(await host.install(next)).toContain('the old daemon is left running');
    expect(await host.show('certkeep', 'MainPID')).toBe(pid);

    const wait = `certkeep-wait@${A}.service`;
    host.addService(
      'app',
      `[Unit]\nRequires=${wait}\nAfter=${wait}\n[Service]\nExecStart=sleep 1d\n`,
    );
    expect(await host.boot()).toBe('degraded');
    expect(await host.show('app')).toBe('active');
    expect(await host.show('certkeep')).toBe('failed');

    host.write(CONFIG, 'certs:\n  a: [\n');
    await host.run(`systemctl restart ${wait}`);
    // That has started the daemon too, and systemd watches the config only once it has given up.
    await host.reaches('certkeep', 'failed');
    await eventually(async () => (await host.show('certkeep.path', 'SubState')) === 'waiting');

    host.configure({ [A]: {}, [B]: {} });
    await host.reaches('certkeep', 'active');
  },
);

booted('the watchdog leaves a working daemon alone, and replaces a hung one', async (host, deb) => {
  host.preinstall(deb);
  host.dropIn('certkeep.service', '[Service]\nWatchdogSec=6\nRestartSec=0\n');
  host.configure({ [A]: {} });
  await host.boot();
  expect(await host.run('systemctl cat certkeep')).toMatch(/^WatchdogSec=5min/m);
  const microseconds = async (name) => Number(await host.show('certkeep', name));
  const readyAt = await microseconds('ActiveEnterTimestampMonotonic');
  const isPastOnePeriod = async () =>
    (await microseconds('WatchdogTimestampMonotonic')) > readyAt + 6e6;
  await eventually(isPastOnePeriod, { intervalMs: 500 });
  expect(await host.show('certkeep', 'NRestarts')).toBe('0');

  await host.run('systemctl kill --kill-whom=main --signal=STOP certkeep');
  await eventually(async () => (await host.show('certkeep', 'NRestarts')) === '1', {
    intervalMs: 500,
  });
  await host.reaches('certkeep', 'active');
});

booted('the timer takes the place of the daemon, and keeps it', async (host, deb, next) => {
  host.preinstall(deb);
  await host.boot();
  await host.run('certkeep install-units --timer');
  expect(existsSync(host.path('/etc/systemd/system/certkeep.service'))).toBe(false);
  await host.install(next);
  host.configure({ [A]: {} });
  expect(await host.boot()).toBe('running');
  await host.issued(A);
  await host.reaches('certkeep-issue', 'inactive');
  expect(await host.show('certkeep-issue', 'Result')).toBe('success');
  expect(await host.show('certkeep-issue.timer', 'SubState')).toBe('waiting');
  expect(await host.show('certkeep', 'ExecMainStartTimestampMonotonic')).toBe('0');
});

booted("the manual's steps install the tarball as a service, and uninstall it", async (host) => {
  const [tarball] = await buildPackages('--only', 'tarball');
  // tar goes by what a file holds, not by its name.
  host.bring(tarball, 'certkeep-1-linux-x64.tar.xz');
  const [{ text }] = blocksOf('docs/install.md', /^The tarball/);
  await host.boot();
  await host.run(`cd /root; ${text}`);
  host.configure({ [A]: {} });
  await host.issued(A);
  expect(await host.boot()).toBe('running');
  expect(await host.show('certkeep')).toBe('active');

  await host.run(blocksOf('docs/install.md', /^Uninstalling/)[1].text);
  expect(await host.run('find /etc/systemd /opt /usr -name "certkeep*"')).toBe('');
  expect(await host.run('systemctl list-units --all --no-legend "certkeep*"')).toBe('');
  await host.run(`test -s /var/lib/acme/${A}/key.pem`);
});
