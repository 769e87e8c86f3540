import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startBind, startNginx, startPebble, startRelay } from '../../pebble/servers.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';

const webroot = tempDir();
let bind, pebble, relay, nginx;

beforeAll(async () => {
  const records = [
    'ours CAA 0 issue "ca.test"',
    'ours CAA 0 issuewild ";"',
    'ours A 127.0.0.1',
    'theirs CAA 0 issue "other.test"',
    'two A 127.0.0.1',
    'two A 127.0.0.2',
    'nameless TXT "no address"',
  ].join('\n');
  bind = await startBind({ zones: [{ name: 'example.test', records }] });
  pebble = await startPebble({ dnsAddress: bind.address });
  relay = await startRelay(pebble);
  relay.intercept(async (request, forward) => {
    if (request.kind !== 'directory') return undefined;
    const reply = await forward();
    const body =
      typeof reply.body === 'object' && !Buffer.isBuffer(reply.body)
        ? reply.body
        : JSON.parse(reply.body);
    const date = new Date(Date.now() + (relay.clockOffset ?? 0)).toUTCString();
    const meta = { ...body.meta, caaIdentities: ['ca.test'] };
    return { status: 200, headers: { date }, body: { ...body, meta } };
  });
  nginx = await startNginx({
    config: `server { listen 127.0.0.1:${pebble.httpPort}; root ${webroot}; }`,
  });
});

afterAll(async () => {
  for (const server of [nginx, relay, pebble, bind]) await server?.stop();
});

async function doctor(certs, ...flags) {
  const cwd = tempDir();
  const ca = { server: relay.directoryUrl, serverCaFile: relay.caFile };
  const dns = { dnsResolver: bind.address, dnsPropagationServers: bind.address };
  const defaults = { ...ca, ...dns, webroot };
  writeConfig(cwd, { acceptTerms: true, defaults, certs });
  relay.requests.length = 0;
  const args = ['doctor', '--json', '--http-port', String(pebble.httpPort), ...flags];
  const { status, stdout } = await certkeep(args, { cwd });
  const findings = JSON.parse(stdout).certs.flatMap((cert) => cert.findings);
  const failed = findings.filter(({ result }) => result === 'failed');
  for (const finding of failed) expect(finding.hint).toBeTruthy();
  expect(existsSync(join(cwd, 'state'))).toBe(false);
  return { status, findings, failed: failed.map(({ check, message }) => `${check}: ${message}`) };
}

const byDns = (domain, environmentFile = bind.environmentFile) => ({
  domain,
  dnsProvider: 'rfc2136',
  environmentFile,
});

test('a sound set-up passes with no order, and leaves no probe behind', async () => {
  const { status, findings, failed } = await doctor({
    'ours.example.test': { reloadServices: ['web'], reloadCommand: ['true'] },
    wild: byDns('*.example.test'),
  });
  expect([status, failed]).toEqual([0, []]);
  expect(new Set(findings.map(({ check }) => check))).toEqual(
    new Set(['users', 'service', 'ca', 'clock', 'caa', 'name', 'http', 'dns']),
  );
  expect(relay.requests.filter(({ method }) => method === 'POST')).toEqual([]);
  expect(readdirSync(join(webroot, '.well-known/acme-challenge'))).toEqual([]);
  expect(await bind.txt('_acme-challenge.example.test')).toEqual([]);
});

test('each fault is named, with what to do', async () => {
  const wrongKey = join(tempDir(), 'wrong.env');
  const text = readFileSync(bind.environmentFile, 'utf8');
  writeFileSync(wrongKey, text.replace(bind.key.secret, 'd3Jvbmc='), { mode: 0o600 });
  const { status, failed } = await doctor({
    'a.theirs.example.test': byDns('a.theirs.example.test'),
    wild: byDns('*.ours.example.test'),
    'two.example.test': {},
    'nameless.example.test': {},
    'root.example.test': { webroot: tempDir() },
    key: byDns('key.example.test', wrongKey),
    'host.example.test': { group: 'nosuchgroup', reloadServices: ['a'], reloadCommand: ['nosuch'] },
  });
  expect(status).toBe(1);
  expect(failed).toEqual(
    [
      /^caa: .* only other\.test/,
      /^caa: .* no CA for \*\.ours/,
      /^http: .* at 127\.0\.0\.2: .*ECONNREFUSED/,
      /^name: .* no A or AAAA/,
      /^http: .* HTTP 404/,
      /^dns: .*BADSIG/,
      /^users: .*nosuchgroup/,
      /^service: nosuch/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
});

test("a clock that disagrees with the CA's is a failure", async () => {
  relay.clockOffset = 3.5 * 3_600_000;
  const { failed } = await doctor({ 'www.example.test': {} }).finally(
    () => (relay.clockOffset = 0),
  );
  expect(failed).toEqual(["clock: this host's clock is 3 hours behind the CA's"]);
});

test('a trial runs a whole order and keeps nothing', async () => {
  const certs = { 'www.example.test': {} };
  const { status, findings } = await doctor(certs, '--trial', '--trial-server', relay.directoryUrl);
  expect([status, findings.at(-1).check]).toEqual([0, 'trial']);
  expect(relay.requests.map(({ kind }) => kind)).toContain('finalize');
  expect((await doctor(certs, '--trial')).failed).toEqual([
    expect.stringMatching(/no staging twin/),
  ]);
});
