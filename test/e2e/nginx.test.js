import { once } from 'node:events';
import tls from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, startNginx } from '../../pebble/servers.js';
import { eventually } from '../support/cli.js';
import { createSite, dnsChallenge, manyCerts, useServers } from './site.js';

const servers = useServers({ env: { PEBBLE_WFE_NONCEREJECT: '20', PEBBLE_AUTHZREUSE: '100' } });

async function handshake(port, servername, ca) {
  const socket = tls.connect({
    host: '127.0.0.1',
    port,
    servername,
    ca,
    rejectUnauthorized: false,
  });
  await once(socket, 'secureConnect');
  const seen = { trusted: socket.authorized, serial: socket.getPeerCertificate().serialNumber };
  socket.destroy();
  return seen;
}

test('nginx starts on placeholders, serves the challenge, is reloaded and is then trusted', async () => {
  const { bind, pebble } = servers;
  const certs = {
    'www.example.test': {},
    wildcard: {
      domain: '*.example.test',
      extraDomainNames: ['example.test'],
      ...dnsChallenge(bind),
    },
  };
  const site = await createSite(servers, certs, { serve: false });
  expect((await site.run(['placeholders'])).status).toBe(0);
  expect(servers.relay.requests).toEqual([]);

  const port = await freePort();
  const hosts = { 'www.example.test': 'www.example.test', wildcard: 'any.example.test' };
  const blocks = Object.entries(hosts).map(
    ([name, host]) => `server {
      listen 127.0.0.1:${port} ssl;
      server_name ${host};
      ssl_certificate ${site.path(name, 'fullchain.pem')};
      ssl_certificate_key ${site.path(name, 'key.pem')};
    }`,
  );
  const plain = `server { listen 127.0.0.1:${pebble.httpPort}; root ${site.webroot}; }`;
  const nginx = await startNginx({ config: [plain, ...blocks].join('\n') });
  onTestFinished(nginx.stop);
  const root = await pebble.rootPem();
  const expectServed = async (trusted) => {
    for (const [name, host] of Object.entries(hosts)) {
      const serial = site.leaf(name).serialNumber;
      expect(await handshake(port, host, root)).toEqual({ trusted, serial });
    }
  };
  await expectServed(false);

  const reload = { reloadServices: ['nginx'], reloadCommand: nginx.reloadCommand };
  site.configure({
    'www.example.test': reload,
    wildcard: { ...certs.wildcard, ...reload },
  });
  await site.issue();
  await eventually(() => expectServed(true));
  expect(await bind.txt('_acme-challenge.example.test')).toEqual([]);

  await site.issue(['--force']);
  await eventually(() => expectServed(true));
});

test('rejected nonces do not stop an order, and a valid authorization is not answered again', async () => {
  const site = await createSite(servers, manyCerts(5));
  await site.issue();
  const before = site.leaf('host0.example.test').serialNumber;
  const answered = () =>
    servers.relay.requests.filter(({ kind, status }) => kind === 'challenge' && status === 200);
  const first = answered().length;
  await site.issue(['--force']);
  expect(site.leaf('host0.example.test').serialNumber).not.toBe(before);
  expect(answered()).toHaveLength(first);
  expect(servers.relay.requests.some(({ status }) => status === 400)).toBe(true);
});
