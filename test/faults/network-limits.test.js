// What the network sends is held to its limit on a small heap, where keeping it all would be fatal.
import { execFileSync } from 'node:child_process';
import { X509Certificate, sign } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { describe, expect, onTestFinished, test } from 'vitest';
import { findProgram } from '../../pebble/servers.js';
import { readFields } from '../../src/x509/fields.js';
import { createSite, dnsChallenge, useServers } from '../e2e/site.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';

const servers = useServers();
const NAME = 'www.example.test';
const env = { NODE_OPTIONS: '--max-old-space-size=96' };

/** Sends for as long as the other side reads. */
function flood(response) {
  const block = Buffer.alloc(2 ** 16, ' ');
  const source = new Readable({ read: () => source.push(block) });
  source.pipe(response.writeHead(200, { 'content-type': 'application/json' }));
}

async function errorOf(site) {
  const { status, stdout, stderr } = await site.run(['issue', '--json'], { env });
  expect(status, stderr).toBe(1);
  expect(site.isIssued(NAME)).toBe(false);
  return JSON.parse(stdout).certs[0].error;
}

test.each(['directory', 'certificate'])("a CA's endless %s is refused at 1 MB", async (kind) => {
  const site = await createSite(servers, { [NAME]: {} });
  servers.relay.intercept((request, _, response) => request.kind === kind && flood(response));
  expect(await errorOf(site)).toMatchObject({
    code: 'too-large',
    message: expect.stringContaining('limit of 1 MB'),
  });
});

test('eleven CNAME hops are refused, and ten are followed', async () => {
  const { bind } = servers;
  const cname = (from, hop) => `update add ${from} 1 CNAME hop${hop}.example.test.`;
  const start = `_acme-challenge.${NAME}`;
  bind.update(Array.from({ length: 10 }, (_, hop) => cname(`hop${hop}.example.test`, hop + 1)));
  bind.update(cname(start, 0));
  const site = await createSite(servers, { [NAME]: { webroot: null, ...dnsChallenge(bind) } });
  expect(await errorOf(site)).toMatchObject({
    code: 'dns-cname-limit',
    message: expect.stringContaining('10 CNAME hops'),
  });

  bind.update(`update delete ${start}`, cname(start, 1));
  await site.issue([], { env });
  expect(site.isIssued(NAME)).toBe(true);
});

describe('a CRL', () => {
  const SERIAL = '7f'.repeat(18);
  const ECDSA_SHA256 = Buffer.from('300a06082a8648ce3d040302', 'hex');

  function der(tag, ...parts) {
    const length = parts.reduce((sum, part) => sum + part.length, 0);
    const long = Buffer.from([tag, 0x84, 0, 0, 0, 0]);
    long.writeUInt32BE(length, 2);
    return Buffer.concat([length < 128 ? Buffer.from([tag, length]) : long, ...parts]);
  }

  /** Made here, because openssl needs a minute and a gigabyte for one of this size. */
  function crlEndingInOurs(bytes, { keyPem, certificatePem }) {
    const time = (year) => der(0x17, Buffer.from(`${year}0101000000Z`));
    const entry = der(0x30, der(0x02, Buffer.from(SERIAL, 'hex')), time(20));
    const count = Math.floor(bytes / entry.length);
    const entries = Buffer.alloc(count * entry.length, entry);
    for (let n = 0; n < count - 1; n++) entries.writeUInt32BE(n, n * entry.length + 8);
    const { subject } = readFields(new X509Certificate(certificatePem).raw);
    const signed = der(0x30, ECDSA_SHA256, subject, time(20), time(49), der(0x30, entries));
    const signature = der(0x03, Buffer.alloc(1), sign('sha256', signed, keyPem));
    return der(0x30, signed, ECDSA_SHA256, signature);
  }

  /** Runs `issue` on a certificate whose CRL is sent by `answer(response, ca)`. */
  async function issueWith(answer) {
    const cwd = tempDir();
    const read = (name) => readFileSync(join(cwd, name), 'utf8');
    const server = createServer((_, response) => {
      answer(response, { keyPem: read('ca.key'), certificatePem: read('ca.pem') });
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => server.close().closeAllConnections());

    const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes';
    const openssl = (line) =>
      execFileSync(findProgram('openssl').path, line.split(' '), { cwd, stdio: 'pipe' });
    const point = `crlDistributionPoints=URI:http://127.0.0.1:${server.address().port}/`;
    mkdirSync(join(cwd, 'state', NAME), { recursive: true });
    openssl(`${request} -keyout ca.key -out ca.pem -subj /CN=ca`);
    const leaf = openssl(
      `${request} -keyout state/${NAME}/key.pem -subj /CN=leaf -CA ca.pem -CAkey ca.key ` +
        `-set_serial 0x${SERIAL} -addext subjectAltName=DNS:${NAME} -addext ${point}`,
    );
    writeFileSync(join(cwd, 'state', NAME, 'fullchain.pem'), leaf + read('ca.pem'));
    writeConfig(cwd, { certs: { [NAME]: { server: 'selfsigned' } } });
    const { status, stdout, stderr } = await certkeep(['issue', '--json'], { cwd, env });
    expect(status, stderr).toBe(0);
    return { ...JSON.parse(stdout).certs[0], stderr };
  }

  test('with no end is refused at 64 MB, and the certificate is kept', async () => {
    const { serial, stderr } = await issueWith(flood);
    expect(stderr).toContain('limit of 64 MB');
    expect(serial).toBe(SERIAL);
  });

  test('of 60 MB is read to its last entry', async () => {
    const result = await issueWith((response, ca) =>
      response.end(crlEndingInOurs(60 * 2 ** 20, ca)),
    );
    expect(result.reason).toBe('it was revoked');
  });
});
