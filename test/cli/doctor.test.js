import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, onTestFinished, test } from 'vitest';
import { freePort, startBind, startNginx, startPebble, startRelay } from '../../pebble/servers.js';
import { certkeep, eventually, spawnCertkeep, tempDir, writeConfig } from '../support/cli.js';

const webroot = tempDir();
let bind, pebble, relay, nginx;

beforeAll(async () => {
  const records = [
    'ours CAA 0 issue "ca.test"',
    'ours CAA 0 issuewild ";"',
    'ours A 127.0.0.1',
    'theirs CAA 0 issue "other.test"',
    'dns-only CAA 0 issue "ca.test; validationmethods=dns-01"',
    'dns-only A 127.0.0.1',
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
    const body = JSON.parse(reply.body);
    const date = new Date(Date.now() + (relay.clockOffset ?? 0)).toUTCString();
    const meta = { ...body.meta, caaIdentities: ['ca.test'], ...relay.meta };
    return { status: 200, headers: { date }, body: { ...body, meta } };
  });
  nginx = await startNginx({
    config: `server { listen 127.0.0.1:${pebble.httpPort}; root ${webroot}; }`,
  });
});

afterEach(() => Object.assign(relay, { clockOffset: 0, meta: {} }));

afterAll(async () => {
  for (const server of [nginx, relay, pebble, bind]) await server?.stop();
});

function configure(certs) {
  const cwd = tempDir();
  const ca = { server: relay.directoryUrl, serverCaFile: relay.caFile };
  const dns = { dnsResolver: bind.address, dnsPropagationServers: bind.address };
  writeConfig(cwd, { acceptTerms: true, defaults: { ...ca, ...dns, webroot }, certs });
  return cwd;
}

const doctorArgs = () => ['doctor', '--json', '--http-port', String(pebble.httpPort)];

async function doctor(certs, { flags = [], env } = {}) {
  const cwd = configure(certs);
  relay.requests.length = 0;
  const { status, stdout } = await certkeep([...doctorArgs(), ...flags], { cwd, env });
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
    limited: byDns('dns-only.example.test'),
  });
  expect([status, failed]).toEqual([0, []]);
  expect(new Set(findings.map(({ check }) => check))).toEqual(
    new Set(['users', 'service', 'ca', 'clock', 'account', 'caa', 'name', 'http', 'dns']),
  );
  expect(relay.requests.filter(({ method }) => method === 'POST')).toEqual([]);
  expect(readdirSync(join(webroot, '.well-known/acme-challenge'))).toEqual([]);
  expect(await bind.txt('_acme-challenge.example.test')).toEqual([]);
});

test('does not claim to have seen a record that it did not look for', async () => {
  const { findings } = await doctor({
    seen: byDns('seen.example.test'),
    blind: { ...byDns('blind.example.test'), dnsPropagationCheck: false },
  });
  expect(findings.filter(({ check }) => check === 'dns').map(({ message }) => message)).toEqual([
    expect.stringContaining('added, seen and removed'),
    expect.stringContaining('added and removed; dnsPropagationCheck is off'),
  ]);
});

test('says that it has not tested the delegation to listenDNS', async () => {
  const listenDNS = `127.0.0.1:${await freePort()}`;
  const { findings } = await doctor({ 'example.test': { listenDNS, dnsPropagationServers: [] } });
  expect(findings.find(({ check }) => check === 'dns').message).toContain(
    'its delegation was not tested',
  );
});

test('finds a malformed binding key before the first order needs it', async () => {
  const hmacKeyFile = join(tempDir(), 'hmac');
  writeFileSync(hmacKeyFile, 'not base64 !!\n', { mode: 0o600 });
  const { failed } = await doctor({ 'ours.example.test': { eab: { kid: 'a', hmacKeyFile } } });
  expect(failed).toEqual([`account: ${hmacKeyFile} does not hold a base64url key`]);
});

test("a fallback's CAA and binding are checked before it is needed", async () => {
  const second = await startRelay(pebble);
  onTestFinished(second.stop);
  second.intercept(async (_, forward) => {
    const meta = { caaIdentities: ['second.test'], externalAccountRequired: true };
    return { status: 200, body: { ...JSON.parse((await forward()).body), meta } };
  });
  const ca = { server: second.directoryUrl, serverCaFile: second.caFile };
  const { status, failed } = await doctor({
    'ours.example.test': { fallback: [ca] },
    bound: {
      ...byDns('example.test'),
      fallback: [{ ...ca, eab: { kid: 'a', hmacKeyFile: 'gone' } }],
    },
  });
  expect([status, ...failed]).toEqual([
    1,
    expect.stringMatching(/^account: fallback 127\S+: .* without `eab`/),
    expect.stringMatching(/^caa: fallback 127\S+: .* only ca\.test/),
    expect.stringMatching(/^account: fallback 127\S+: .*gone/),
  ]);
});

test('each fault is named, with what to do', async () => {
  const wrongKey = join(tempDir(), 'wrong.env');
  const text = readFileSync(bind.environmentFile, 'utf8');
  writeFileSync(wrongKey, text.replace(bind.key.secret, 'd3Jvbmc='), { mode: 0o600 });
  const { status, failed } = await doctor({
    'a.theirs.example.test': byDns('a.theirs.example.test'),
    wild: byDns('*.ours.example.test'),
    'dns-only.example.test': {},
    request: { csr: 'gone', csrKey: 'gone' },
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
      /^caa: .* rules out http-01/,
      /^csr: there is no CSR/,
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
  const { failed } = await doctor({ 'www.example.test': {} });
  expect(failed).toEqual(["clock: this host's clock is 3 hours behind the CA's"]);
});

test('a trial runs a whole order and keeps nothing', async () => {
  const certs = { 'www.example.test': {} };
  const { status, findings } = await doctor(certs, {
    flags: ['--trial-server', relay.directoryUrl],
  });
  expect([status, findings.at(-1).check]).toEqual([0, 'trial']);
  expect(relay.requests.map(({ kind }) => kind)).toContain('finalize');
  expect((await doctor(certs, { flags: ['--trial'] })).failed).toEqual([
    expect.stringMatching(/no staging twin/),
  ]);
});

test('systemctl is asked whether each unit exists, and to change nothing', async () => {
  const bin = tempDir();
  const script = `#!/bin/sh
    echo "$*" >> "${bin}/calls"
    case $* in *nginx) ;; *) echo "No files found for that unit." >&2; exit 1 ;; esac`;
  writeFileSync(join(bin, 'systemctl'), script, { mode: 0o755 });
  const copies = [{ path: 'k', content: 'key', restartServices: ['ngnix'] }];
  const restartCommand = ['systemctl', '--user', 'restart'];
  const { failed } = await doctor(
    { 'a.test': { server: 'selfsigned', reloadServices: ['nginx'], copies, restartCommand } },
    { env: { PATH: `${bin}:${process.env.PATH}` } },
  );
  expect(failed).toEqual([expect.stringMatching(/^service: .* ngnix: .*No files found/)]);
  expect(readFileSync(join(bin, 'calls'), 'utf8')).toBe('cat -- nginx\n--user cat -- ngnix\n');
});

test('a CA that needs an external account binding is a failure without one', async () => {
  relay.meta = { externalAccountRequired: true };
  const { failed } = await doctor({ 'www.example.test': {} });
  expect(failed).toEqual([expect.stringMatching(/^account: .*without `eab`/)]);
});

test('a deactivated account is a failure', async () => {
  const cwd = configure({ 'www.example.test': {} });
  expect((await certkeep(['issue'], { cwd })).status).toBe(0);
  expect((await certkeep(['account', 'deactivate'], { cwd })).status).toBe(0);
  const { status, stdout } = await certkeep(doctorArgs(), { cwd });
  expect([status, stdout]).toEqual([1, expect.stringContaining('regenerate --account')]);
});

test('an interrupted run takes its probe down, and reports no findings', async () => {
  const cwd = configure({ slow: { ...byDns('slow.example.test'), dnsPropagationWait: 3600 } });
  const records = () => bind.txt('_acme-challenge.slow.example.test');
  const child = spawnCertkeep(doctorArgs(), { cwd });
  await eventually(async () => (await records()).length > 0);
  child.kill('SIGINT');
  const stderr = expect.stringContaining('interrupted');
  expect(await child.done).toMatchObject({ status: 1, stdout: '', stderr });
  expect(await records()).toEqual([]);
});
