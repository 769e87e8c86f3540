import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, startNginx } from '../../pebble/servers.js';
import { createHost, useCa } from './support.js';

const NAME = 'www.example.test';
const ca = useCa({ validitySeconds: 20 });

test('nginx serves a valid certificate at every handshake while the daemon renews', async () => {
  const host = createHost({});
  const { server, serverCaFile } = ca.byHttp;
  const cert = { server, serverCaFile, webroot: host.path('webroot') };
  host.configure({ certs: { [NAME]: cert } });
  expect((await host.run('placeholders')).status).toBe(0);

  const port = await freePort();
  const nginx = await startNginx({
    config: `server {
      listen 127.0.0.1:${ca.pebble.httpPort};
      listen 127.0.0.1:${port} ssl;
      ssl_certificate ${host.live(NAME, 'fullchain.pem')};
      ssl_certificate_key ${host.live(NAME, 'key.pem')};
      root ${cert.webroot};
    }`,
  });
  onTestFinished(() => nginx.stop());
  const hooks = {
    reloadServices: ['nginx'],
    reloadCommand: nginx.reloadCommand,
  };
  host.configure({ certs: { [NAME]: { ...cert, ...hooks } } });
  const daemon = await host.startDaemon();

  const options = { host: '127.0.0.1', port, servername: NAME, ca: await ca.pebble.rootPem() };
  const handshake = async () => {
    const socket = connect(options);
    await once(socket, 'secureConnect');
    const { serialNumber } = socket.getPeerCertificate();
    socket.destroy();
    return serialNumber;
  };
  // A worker that still has the placeholder may take a connection just after the first reload.
  for (let inARow = 0; inARow < 25; await sleep(20)) {
    inARow = await handshake().then(
      () => inARow + 1,
      () => 0,
    );
  }

  const serials = new Set();
  while (serials.size < 4) {
    serials.add(await handshake());
    await sleep(20);
  }
  expect((await daemon.stop()).status).toBe(0);
  expect(daemon.output.stderr).not.toMatch(/ error /);
  // The stop may have interrupted one more order.
  const installed = daemon.output.stderr.match(/(issued|renewed), valid until/g);
  expect(ca.relay.count('newOrder')).toBeLessThanOrEqual(installed.length + 1);
});
