// certkeep among the other services of a real boot.
import { expect } from 'vitest';
import { parse } from 'yaml';
import { eventually } from '../support/cli.js';
import { blocksOf, SERVER, useBootedHosts } from './support.js';

const booted = useBootedHosts();
const A = 'a.example.test';
const B = 'b.example.test';

const needs = (name) =>
  `[Unit]\nRequires=certkeep-wait@${name}.service\nAfter=certkeep-wait@${name}.service\n`;
const holdUntil = (file) =>
  `[Service]\nExecStartPre=sh -c 'until test -e ${file}; do sleep 0.1; done'\n`;
const logs = (host, unit, text) =>
  eventually(async () => expect(await host.journal(unit)).toContain(text), { intervalMs: 200 });

booted(
  'a service with the snippet starts at its first boot, and gets the real pair',
  async (host, deb) => {
    const reload = { reloadServices: ['app'], reloadCommand: ['systemctl', 'try-restart'] };
    host.preinstall(deb);
    host.configure({ [A]: reload });
    host.addService('app', '[Service]\nType=exec\nDynamicUser=yes\nExecStart=sleep 1d\n');
    host.dropIn('app.service', host.chroot('certkeep', 'snippet', 'systemd', A));
    expect(await host.boot()).toBe('running');
    const { serialNumber } = await host.issued(A);
    await eventually(async () => {
      const inside = `/proc/${await host.show('app', 'MainPID')}/root/run/credentials/app.service`;
      expect((await host.certificateIn(`${inside}/fullchain.pem`)).serialNumber).toBe(serialNumber);
    });
  },
);

booted("Debian's Postfix starts after the placeholders", async (host, deb) => {
  host.preinstall(deb);
  host.configure({ [A]: {} });
  host.chroot('systemctl', 'enable', 'postfix');
  host.dropIn('certkeep-placeholders.service', '[Service]\nExecStartPre=sleep 1\n');
  expect(await host.boot()).toBe('running');
  const written = await host.show('certkeep-placeholders', 'ActiveEnterTimestampMonotonic');
  const started = await host.show('postfix@-', 'InactiveExitTimestampMonotonic');
  expect(Number(written)).toBeGreaterThan(0);
  expect(Number(started)).toBeGreaterThanOrEqual(Number(written));
});

booted(
  'a web server that starts late is waited for, and no validation fails',
  async (host, deb) => {
    host.preinstall(deb);
    host.configure({ [A]: { reloadServices: ['nginx'] } });
    host.dropIn('nginx.service', holdUntil('/run/go'));
    await host.powerOn();
    await logs(host, 'certkeep', 'waiting for nginx to open port 80');
    expect(await host.journal('pebble')).not.toContain('Attempting to validate');
    await host.run('touch /run/go');
    await host.issued(A);
    expect(await host.journal('pebble')).toContain('Attempting to validate');
    expect(await host.journal('pebble')).not.toContain('INVALID');
    expect(await host.booted()).toBe('running');

    // Here no web server is on its way, as on a host whose webroot another one serves.
    await host.run('systemctl stop certkeep nginx');
    host.configure({ [B]: {} });
    const { stderr } = await host.try('sudo certkeep issue');
    expect(stderr).toContain('refused');
    expect(stderr).not.toContain('waiting for');
  },
);

booted(
  "the manual's preOrder takes port 80 from nginx at boot, and gives it back",
  async (host, deb) => {
    const [{ text }] = blocksOf('docs/services.md', /^Around an order/);
    const [settings] = Object.values(parse(text).certs);
    host.preinstall(deb);
    host.configure({ [A]: settings }, { defaults: { server: SERVER } });
    await host.boot();
    await host.issued(A);
    await eventually(() => host.run('certkeep status'), { intervalMs: 500 });
    expect(await host.show('nginx')).toBe('active');
  },
);

booted('certkeep-wait@ passes on a copy whose password only the daemon has', async (host, deb) => {
  const copy = {
    path: '/srv/a.p12',
    content: 'pkcs12',
    passwordFile: '$CREDENTIALS_DIRECTORY/p12',
  };
  host.preinstall(deb);
  host.configure({ [A]: { copies: [copy] } });
  host.write('/etc/p12', 'sesame\n', 0o600);
  host.dropIn('certkeep.service', '[Service]\nLoadCredential=p12:/etc/p12\n');
  host.dropIn('nginx.service', holdUntil('/run/go'));
  const open = 'openssl pkcs12 -in /srv/a.p12 -passin pass:sesame -nokeys -clcerts -out /run/seen';
  host.addService(
    'app',
    `${needs(A)}[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=${open}\n`,
  );
  await host.powerOn();
  await logs(host, `certkeep-wait@${A}`, 'waiting: its state is placeholder');
  expect(await host.show('app')).toBe('inactive');
  await host.run('touch /run/go');
  await host.reaches('app', 'active');
  const { serialNumber } = await host.issued(A);
  expect((await host.certificateIn('/run/seen')).serialNumber).toBe(serialNumber);
  await host.run('systemctl reload certkeep');
});

booted("the manual's recipe for another user reloads nginx and sends mail", async (host, deb) => {
  const command = 'echo "Subject: from certkeep" | /usr/sbin/sendmail root';
  const certs = {
    [A]: { webroot: '/var/lib/acme/www', reloadServices: ['nginx'] },
    [B]: { webroot: null, listenTLS: ':443' },
    'unserved.example.test': { webroot: '/var/lib/acme/unserved' },
  };
  host.preinstall(deb);
  await host.boot();
  for (const heading of [/^Another user/, /^Hooks that need sendmail/]) {
    await host.run(blocksOf('docs/running.md', heading)[0].text);
  }
  await host.run(`ln -s /var/lib/acme/www/.well-known /var/www/html/; systemctl start postfix`);
  host.configure(certs, { defaults: { server: SERVER }, notify: [{ command }] });

  await host.issued(A);
  await host.issued(B);
  await logs(host, 'nginx', 'Reloaded');
  await eventually(() => host.run('grep "Subject: from certkeep" /var/mail/root'));
  const pid = await host.show('certkeep', 'MainPID');
  expect(await host.run(`stat -L -c %U /var/lib/acme/${A}/key.pem`)).toBe('acme');
  expect(await host.run(`grep ^Uid: /proc/${pid}/status`)).toContain(await host.run('id -u acme'));
  await host.run(`systemctl start certkeep-wait@${A}; systemctl reload certkeep`);
  for (const denied of ['stop nginx', 'try-restart pebble']) {
    const { stderr } = await host.try(`sudo -u acme systemctl --no-ask-password ${denied}`);
    expect(stderr, denied).toMatch(/authentication required|Access denied/);
  }
});
