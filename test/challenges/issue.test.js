import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { startBind, startPebble } from '../../pebble/servers.js';
import { certkeep, eventually, spawnCertkeep, tempDir, writeConfig } from '../support/cli.js';
import { startRecursiveBind } from './recursive-bind.js';
import { environmentFileOf, variablesOf } from './support.js';

function configure(pebble, dns, certs) {
  const directory = tempDir();
  const defaults = {
    server: pebble.directoryUrl,
    serverCaFile: pebble.caFile,
    dnsResolver: dns.address,
  };
  return { directory, file: writeConfig(directory, { acceptTerms: true, defaults, certs }) };
}

/** Runs `issue`, and returns the names in each certificate that Pebble signed. */
async function issue(pebble, dns, certs) {
  const { directory, file } = configure(pebble, dns, certs);
  const { status, stderr } = await certkeep(['-c', file, 'issue']);
  expect(status, stderr).toBe(0);
  return Object.keys(certs).map((name) => {
    const leaf = new X509Certificate(readFileSync(join(directory, 'state', name, 'cert.pem')));
    expect(leaf.issuer).toContain('Pebble');
    return leaf.subjectAltName
      .replace(/DNS:|IP Address:/g, '')
      .split(', ')
      .sort();
  });
}

describe('with Pebble and BIND', () => {
  let bind, pebble, listenTLS;
  beforeAll(async () => {
    const onlyKey = (name, key) => ({ name, policy: `allow-update { key ${key}; };` });
    bind = await startBind({
      keys: [{ name: 'first' }, { name: 'second' }],
      zones: [onlyKey('example.test', 'first'), onlyKey('other.test', 'second')],
    });
    pebble = await startPebble({ dnsAddress: bind.address });
    listenTLS = `127.0.0.1:${pebble.tlsPort}`;
  });
  afterAll(() => Promise.all([pebble?.stop(), bind?.stop()]));

  it('issues by listenTLS, for an address and for a name that two certificates share', async () => {
    const names = await issue(pebble, bind, {
      'example.test': { listenTLS, extraDomainNames: ['127.0.0.1'] },
      rsa: { listenTLS, domain: 'example.test', keyType: 'rsa2048' },
    });
    expect(names).toEqual([['127.0.0.1', 'example.test'], ['example.test']]);
  });

  it('issues one certificate by three challenges and two keys with perDomain', async () => {
    const [first, second] = bind.keys.map((key) => ({
      dnsProvider: 'rfc2136',
      environmentFile: environmentFileOf(variablesOf({ ...bind, key })),
    }));
    const perDomain = {
      '*.a.example.test': first,
      '*.other.test': second,
      'tls.example.test': { listenTLS },
    };
    const extraDomainNames = Object.keys(perDomain);
    const listenHTTP = `127.0.0.1:${pebble.httpPort}`;
    const names = await issue(pebble, bind, {
      'www.example.test': { listenHTTP, extraDomainNames, perDomain },
    });
    expect(names).toEqual([[...extraDomainNames, 'www.example.test']]);
    expect(await bind.txt('_acme-challenge.a.example.test')).toEqual([]);
    expect(await bind.txt('_acme-challenge.other.test')).toEqual([]);
  });

  it('removes its records on Ctrl-C', async () => {
    const { file } = configure(pebble, bind, {
      'stop.example.test': {
        dnsProvider: 'rfc2136',
        environmentFile: bind.environmentFile,
        dnsPropagationWait: 600,
      },
    });
    const child = spawnCertkeep(['-c', file, 'issue']);
    const records = () => bind.txt('_acme-challenge.stop.example.test');
    await eventually(async () => (await records()).length === 1).finally(() =>
      child.kill('SIGINT'),
    );
    expect((await child.done).status).not.toBe(0);
    expect(await records()).toEqual([]);
  });
});

// Only Linux answers on 127.0.0.2 without being set up for it.
describe.runIf(process.platform === 'linux')('listenDNS behind a real resolver', () => {
  let resolver, pebble, listenDNS;
  beforeAll(async () => {
    resolver = await startRecursiveBind([
      'certs A 127.0.0.2',
      '_acme-challenge NS certs',
      'acme NS certs',
      '_acme-challenge.shop CNAME shop.acme',
    ]);
    pebble = await startPebble({ dnsAddress: resolver.address });
    listenDNS = `127.0.0.2:${resolver.port}`;
  });
  afterAll(() => Promise.all([pebble?.stop(), resolver?.stop()]));

  it('issues for a wildcard and its apex, delegated by an NS record', async () => {
    const names = await issue(pebble, resolver, {
      'example.test': { listenDNS, extraDomainNames: ['*.example.test'] },
    });
    expect(names).toEqual([['*.example.test', 'example.test']]);
    expect(resolver.output()).not.toMatch(/(FORMERR|lame server|format error).*127\.0\.0\.2/);
  });

  it('issues for a name that a CNAME leads into a delegated zone', async () => {
    const names = await issue(pebble, resolver, {
      shop: { listenDNS, domain: '*.shop.example.test', dnsZone: 'acme.example.test' },
    });
    expect(names).toEqual([['*.shop.example.test']]);
  });
});
