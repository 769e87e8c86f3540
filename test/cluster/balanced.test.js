import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, startNginx, startPebble } from '../../pebble/servers.js';
import { startRecursiveBind } from '../challenges/recursive-bind.js';
import { eventually, tempDir } from '../support/cli.js';
import { newHost, untilDaemonsJoin, untilIdentical, useLab } from './hosts.js';

const lab = useLab();

/** With no second try, a single host that lacks an answer fails the validation. */
async function balance(ports, backends = '') {
  const nginx = await startNginx({
    config: `
      upstream hosts { ${ports.map((port) => `server 127.0.0.1:${port} max_fails=0;`).join(' ')} }
      server {
        listen 127.0.0.1:${lab.pebble.httpPort};
        location / { proxy_pass http://hosts; proxy_next_upstream off; }
      }
      ${backends}`,
  });
  onTestFinished(() => nginx.stop());
}

test('three daemons behind nginx get 50 certificates with 50 orders', async () => {
  const names = Array.from({ length: 50 }, (_, index) => `site${index}.example.test`);
  const certs = Object.fromEntries(names.map((name) => [name, {}]));
  const ports = [await freePort(), await freePort(), await freePort()];
  const webroot = tempDir();
  await balance(ports, `server { listen 127.0.0.1:${ports[2]}; root ${webroot}; }`);
  const hosts = [
    { listenHTTP: `127.0.0.1:${ports[0]}` },
    { listenHTTP: `127.0.0.1:${ports[1]}` },
    { webroot },
  ].map((defaults) => newHost(lab, certs, { defaults }));

  // A daemon that has not started yet can answer nothing.
  const joined = untilDaemonsJoin(lab, 3);
  lab.relay.intercept(() => joined.then(() => undefined));
  for (const host of hosts) host.start();
  await untilIdentical(hosts, names);

  expect(lab.relay.count('newOrder')).toBe(50);
  expect(lab.relay.count('newAccount')).toBe(1);
  for (const host of hosts) {
    expect(host.hooks()).toHaveLength(50);
    await eventually(async () => {
      const summary = (await host.status()).map((cert) => `${cert.state} ${cert.hosts.length}`);
      expect(new Set(summary)).toEqual(new Set(['valid 3']));
    });
  }
  await eventually(() => readdirSync(join(webroot, '.well-known/acme-challenge')).length === 0);
}, 300_000);

test('a daemon answers for a certificate that its own config does not have yet', async () => {
  const port = await freePort();
  await balance([port]);
  const other = { 'other.example.test': { server: 'selfsigned' }, 'old.example.test': {} };
  const behind = newHost(lab, other, { defaults: { listenHTTP: `127.0.0.1:${port}` } });
  behind.start();
  await untilDaemonsJoin(lab, 1);
  await untilIdentical([behind], Object.keys(other));

  const ahead = newHost(lab, { 'new.example.test': { webroot: tempDir() } });
  await ahead.issue();
  expect(ahead.leaf('new.example.test').issuer).toMatch(/Pebble/);
});

test('the CA is not told while a live daemon cannot put up the answer', async () => {
  const name = 'blocked.example.test';
  const taken = `127.0.0.1:${lab.pebble.httpPort}`;
  await balance([await freePort()]);
  const broken = newHost(lab, { 'own.example.test': { listenHTTP: taken } });
  broken.start();
  await untilDaemonsJoin(lab, 1);

  const ordering = newHost(lab, { [name]: { webroot: tempDir() } });
  expect((await ordering.run('issue')).status).toBe(1);
  expect((await ordering.status())[0].lastError.code).toBe('peer-not-ready');
  expect(lab.relay.count('challenge')).toBe(0);
});

test("a daemon answers another host's TLS-ALPN challenge", async () => {
  const name = 'alpn.example.test';
  const reached = { listenTLS: `127.0.0.1:${lab.pebble.tlsPort}` };
  const answering = newHost(lab, { 'own.example.test': reached });
  answering.start();
  await untilDaemonsJoin(lab, 1);
  await untilIdentical([answering], ['own.example.test']);

  const ordering = newHost(lab, { [name]: { listenTLS: `127.0.0.1:${await freePort()}` } });
  await ordering.issue();
  expect(ordering.leaf(name).issuer).toMatch(/Pebble/);
});

test('two hosts that prove one name by TLS-ALPN for different certificates take turns', async () => {
  const domain = 'both.example.test';
  const certs = { ec: { domain }, other: { domain } };
  const ports = [lab.pebble.tlsPort, await freePort()];
  const hosts = Object.entries(certs).map(([name, cert], index) =>
    newHost(lab, { [name]: { ...cert, listenTLS: `127.0.0.1:${ports[index]}` } }),
  );
  // Both learn what to prove in the same moment, and each could put up its own answer first.
  let release;
  const together = new Promise((resolve) => (release = resolve));
  lab.relay.intercept(async ({ kind }, forward) => {
    if (kind !== 'authorization') return undefined;
    const reply = await forward();
    if (lab.relay.count('authorization') >= 2) release();
    return together.then(() => reply);
  });
  const joined = untilDaemonsJoin(lab, 2);
  lab.relay.intercept(({ kind }) => kind === 'newOrder' && joined.then(() => undefined));
  const daemons = hosts.map((host) => host.start());

  await eventually(() => expect(hosts.map((host) => host.hooks())).toEqual([['ec'], ['other']]));
  for (const daemon of daemons) expect(daemon.output.stderr).not.toMatch(/ error /);
  expect(lab.relay.count('newOrder')).toBe(2);
});

// Only Linux answers on 127.0.0.2 without being set up for it.
test.runIf(process.platform === 'linux')(
  "a daemon answers another host's DNS challenge",
  async () => {
    const resolver = await startRecursiveBind([
      'certs A 127.0.0.2',
      '_acme-challenge NS certs',
      '_acme-challenge.own NS certs',
    ]);
    onTestFinished(() => resolver.stop());
    const pebble = await startPebble({ dnsAddress: resolver.address });
    onTestFinished(() => pebble.stop());
    const defaults = {
      server: pebble.directoryUrl,
      serverCaFile: pebble.caFile,
      dnsResolver: resolver.address,
    };
    const name = 'example.test';
    const delegated = { listenDNS: `127.0.0.2:${resolver.port}` };
    const answering = newHost(lab, { 'own.example.test': delegated }, { defaults });
    answering.start();
    await untilDaemonsJoin(lab, 1);
    await untilIdentical([answering], ['own.example.test']);

    const wildcard = { domain: `*.${name}`, listenDNS: `127.0.0.1:${await freePort()}` };
    // With a resolver of its own, since the CA's would remember a lookup that came too early.
    const own = { ...defaults, dnsResolver: lab.bind.address };
    const ordering = newHost(lab, { [name]: wildcard }, { defaults: own });
    await ordering.issue();
    expect(ordering.leaf(name).issuer).toMatch(/Pebble/);
  },
);
