import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { findProgram, freePort, request } from '../../pebble/servers.js';
import { useServers } from '../e2e/site.js';
import { certkeep, eventually, tempDir } from '../support/cli.js';
import { hasStockConfigs, startStockApache, startStockNginx } from './stock.js';

const servers = useServers();

/** A site that hands every request to an application, which is down. */
const OWN_HOSTS = {
  nginx: ({ challenge = '', tls = '' }) => `server {
    listen 80;
    server_name app.example.test;
    ${challenge}\n${tls}
    location / { return 503; }
  }`,
  apache: ({ challenge = '', tls }) => {
    const host = (port, lines) => `<VirtualHost *:${port}>
      ServerName app.example.test
      ${lines}
      RewriteEngine on
      RewriteRule ^ - [R=503,L]
      </VirtualHost>\n`;
    return host(80, challenge) + (tls ? host(443, tls) : '');
  },
};

async function hostWith(kind, start, skip) {
  const { pebble, bind } = servers;
  for (const name of ['nginx', 'apache2']) findProgram(name);
  skip(!hasStockConfigs(), "Debian's config files are not here");
  const [httpPort, tlsPort] = [pebble.httpPort, await freePort()];
  const server = await start({ httpPort, tlsPort });
  onTestFinished(server.stop);
  const cwd = tempDir();
  const reload = () => server.child.kill(`SIG${server.signal}`);
  mkdirSync(join(cwd, 'bin'));
  const systemctl = `#!/bin/sh\n[ "$1" = cat ] || kill -${server.signal} ${server.pid}\n`;
  writeFileSync(join(cwd, 'bin/systemctl'), systemctl, { mode: 0o755 });
  const env = { PATH: `${cwd}/bin:${process.env.PATH}`, CERTKEEP_CONFIG: join(cwd, 'certs.yaml') };
  const run = (...args) => certkeep(args, { cwd, env });
  async function succeed(...args) {
    const { status, stdout, stderr } = await run(...args);
    expect(status, stderr).toBe(0);
    return stdout;
  }
  const ours = [
    ...['--server', pebble.directoryUrl, '--server-ca-file', pebble.caFile, '--state-dir', 'state'],
    ...['--dns-resolver', bind.address, '--http-port', String(httpPort)],
  ];
  const flags = ['--webroot', server.webroot, '--reload', kind, '--accept-terms', ...ours];
  const ca = await pebble.rootPem();
  const serialAt = (servername) =>
    eventually(async () => {
      const socket = connect({ host: '127.0.0.1', port: tlsPort, servername, ca });
      await once(socket, 'secureConnect');
      const { serialNumber } = socket.getPeerCertificate();
      socket.destroy();
      return serialNumber;
    });
  async function expectRenewal(name) {
    const before = await serialAt(name);
    await succeed('issue', '--force', name);
    await eventually(async () => (await serialAt(name)) !== before);
  }
  const statusOf = async (host, path = '/') =>
    (await request(`http://127.0.0.1:${httpPort}${path}`, { headers: { host } })).status;
  return { server, flags, run, succeed, reload, expectRenewal, statusOf };
}

describe.each([
  ['nginx', startStockNginx],
  ['apache', startStockApache],
])("%s on Debian's own config", (kind, start) => {
  test('serves and renews a first and a second site, beside the default one', async ({ skip }) => {
    const host = await hostWith(kind, start, skip);
    const { server, succeed } = host;
    writeFileSync(join(server.webroot, 'page'), 'default');
    for (const name of ['www.example.test', 'shop.example.test']) {
      await succeed('add', name, ...host.flags);
      server.addSite(name, await succeed('snippet', kind, name));
      host.reload();
      await host.expectRenewal(name);
      await eventually(async () => expect(await host.statusOf(name)).toBe(301));
    }
    await host.expectRenewal('www.example.test');
    expect(await eventually(() => host.statusOf('other.test', '/page'))).toBe(200);
    expect(server.log()).not.toMatch(/emerg|conflicting/);
  });

  test('serves and renews a site that has its own host on port 80', async ({ skip }) => {
    const host = await hostWith(kind, start, skip);
    const { server, succeed } = host;
    const name = 'app.example.test';
    server.addSite(name, OWN_HOSTS[kind]({}));
    host.reload();
    const refused = await eventually(async () => {
      expect(await host.statusOf(name)).toBe(503);
      return host.run('add', name, ...host.flags);
    });
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('HTTP 503') });

    await succeed('add', name, ...host.flags, '--no-issue');
    const part = (which) => succeed('snippet', kind, name, '--part', which);
    const parts = { challenge: await part('challenge'), tls: await part('tls') };
    server.addSite(name, OWN_HOSTS[kind](parts));
    host.reload();
    await eventually(
      async () => (await host.statusOf(name, '/.well-known/acme-challenge/x')) === 404,
    );
    await succeed('issue', name);
    await host.expectRenewal(name);
    expect(await eventually(() => host.statusOf(name))).toBe(503);
  });
});
