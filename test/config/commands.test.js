import { execFileSync, spawn } from 'node:child_process';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { findProgram } from '../../pebble/servers.js';
import { loadConfig } from '../../src/config/load.js';
import { buildCsr } from '../../src/x509/builder.js';
import { generateKey } from '../../src/x509/keys.js';
import { certkeep, CLI, eventually, ROOT, tempDir, writeConfig } from '../support/cli.js';
import { SOPS, encrypt, identity } from './sops.js';
import { recordingContext, writeFiles } from './support.js';

const SERVER = 'https://127.0.0.1:1/dir';
const configIn = (cwd) => loadConfig(join(cwd, 'certs.yaml'), recordingContext());

function check(config, files = {}, env = {}) {
  const cwd = writeFiles(files)();
  writeConfig(cwd, { acceptTerms: true, defaults: { server: SERVER, webroot: 'w' }, ...config });
  return certkeep(['check', '--json', '-v'], { cwd, env }).then((result) => ({ ...result, cwd }));
}

describe('check', () => {
  test.skipIf(!SOPS)('passes encrypted credentials unseen, and writes nothing', async () => {
    const env = encrypt({ CF_DNS_API_TOKEN: 'MARKED' }, 'dotenv');
    const certs = {
      'a.test': null,
      'b.test': { dnsProvider: 'cloudflare', environmentFile: 'env' },
    };
    const result = await check({ certs }, { env }, { SOPS_AGE_KEY: identity });
    expect(JSON.parse(result.stdout)).toMatchObject({ ok: true, certs: 2, problems: [] });
    expect(result.status).toBe(0);
    expect(result.stdout + result.stderr).not.toContain('MARKED');
    expect(readdirSync(result.cwd).sort()).toEqual(['certs.yaml', 'env']);
  });

  test('exits 2 for a bad config, with a line for each error', async () => {
    const cwd = writeFiles({ 'certs.yaml': 'acceptTerm: true\nstateDir: []\n' })();
    const { status, stderr } = await certkeep(['check'], { cwd });
    expect(status).toBe(2);
    expect(stderr).toMatch(/certs.yaml:1: .*"acceptTerms"\n.*certs.yaml:2: stateDir/);
  });

  test('exits 2 while the terms are not accepted', async () => {
    const { status, stderr } = await check({ acceptTerms: false, certs: { 'a.test': null } });
    expect([status, stderr]).toEqual([2, expect.stringContaining('terms-not-accepted')]);
  });

  test('exits 1 and names each certificate for which the host lacks something', async () => {
    const [keyPem, key] = [await generateKey('ec256'), await generateKey('ec256')];
    const csr = buildCsr({ keyPem, domains: ['csr.test'], mustStaple: false });
    const certs = {
      'fine.test': null,
      'group.test': { group: 'nosuchgroup' },
      'file.test': { dnsProvider: 'rfc2136', environmentFile: 'gone' },
      'form.test': { dnsProvider: 'rfc2136', environmentFile: 'empty' },
      'eab.test': { eab: { kid: 'k', hmacKeyFile: 'gone' } },
      'bad-eab.test': { eab: { kid: 'k', hmacKeyFile: 'csr' } },
      'roots.test': { serverCaFile: 'empty' },
      'csr.test': { csr: 'csr', csrKey: 'key' },
      'no-csr.test': { csr: 'gone', csrKey: 'key' },
      'no-roots.test': { serverCaFile: 'gone' },
      'reader.test': { readers: ['nosuchuser'] },
      'copy.test': { copies: [{ path: 'k', content: 'key', owner: 'nosuchuser' }] },
    };
    const notify = [{ webhookFile: 'gone' }, { webhookFile: 'empty' }];
    const { status, stdout } = await check({ certs, notify }, { empty: '', csr, key });
    expect(status).toBe(1);
    expect(JSON.parse(stdout).problems.map(({ cert, code }) => `${cert} ${code}`)).toEqual([
      'null secret-missing',
      'null notify-failed',
      'group.test unknown-group',
      'file.test secret-missing',
      'form.test credentials-missing',
      'eab.test secret-missing',
      'bad-eab.test eab-refused',
      'roots.test ca-file-unusable',
      'csr.test csr-key-mismatch',
      'no-csr.test csr-missing',
      'no-roots.test ca-file-unusable',
      'reader.test unknown-user',
      'copy.test unknown-user',
    ]);
  });
});

describe('init', () => {
  test('writes a config from flags that check accepts, and never replaces it', async () => {
    const cwd = tempDir();
    const args = ['init', 'A.test', 'www.a.test', '--webroot', 'www', '--reload', 'nginx'];
    const init = () => certkeep([...args, '--accept-terms', '--server', SERVER], { cwd });
    expect((await init()).status).toBe(0);
    expect((await configIn(cwd)).certs).toMatchObject([
      {
        domains: ['a.test', 'www.a.test'],
        challenge: { path: join(cwd, 'www') },
        reloadServices: ['nginx'],
        rehearse: true,
      },
    ]);
    expect((await certkeep(['check'], { cwd })).status).toBe(0);
    expect(await init()).toMatchObject({ status: 2, stderr: expect.stringContaining('exists') });
  });

  test('does not accept the terms by itself', async () => {
    const cwd = tempDir();
    const args = ['init', '*.a.test', '--dns-provider', 'exec', '--server', SERVER];
    const { stderr } = await certkeep(args, { cwd });
    expect(stderr).toContain('acceptTerms');
    expect(await configIn(cwd)).toMatchObject({
      acceptTerms: false,
      certs: [{ name: 'a.test', domains: ['*.a.test'] }],
    });
  });

  test.each([[[]], [['a.test']], [['*.a.test', '--webroot', 'w']], [['a b', '--webroot', 'w']]])(
    'with %j exits 2 and writes nothing',
    async (args) => {
      const cwd = tempDir();
      expect((await certkeep(['init', ...args], { cwd })).status).toBe(2);
      expect(readdirSync(cwd)).toEqual([]);
    },
  );

  test('a write that fails leaves no file to block the next try', async () => {
    const cwd = tempDir();
    const prefix = ['sh', '-c', 'trap "" XFSZ; ulimit -f 0; exec "$@"', 'sh'];
    const args = ['init', 'a.test', '--server', 'selfsigned'];
    const { status, stderr } = await certkeep(args, { cwd, prefix });
    expect([status, stderr]).toEqual([1, expect.stringContaining('EFBIG')]);
    expect(readdirSync(cwd)).toEqual([]);
  });
});

describe.skipIf(process.platform !== 'linux')("init on a terminal (util-linux's script)", () => {
  /** Each step waits for new text on the screen, and then types. */
  async function converse(steps) {
    const cwd = tempDir();
    const command = `exec '${process.execPath}' '${CLI}' init --server ${SERVER}`;
    const env = { ...process.env, HOME: cwd, SHELL: '/bin/sh' };
    const child = spawn('script', ['-qec', command, '/dev/null'], { cwd, env });
    const exit = new Promise((resolve) => child.once('close', resolve));
    let screen = '';
    child.stdout.on('data', (chunk) => (screen += chunk));
    try {
      for (const [text, keys] of steps) {
        await eventually(() => screen.includes(text));
        screen = '';
        child.stdin.write(keys);
      }
      return { cwd, status: await exit, screen };
    } finally {
      child.kill();
    }
  }

  test('with no webroot it chooses a listener', async () => {
    const { cwd, status } = await converse([
      ['Names', 'a.test, b.test\r'],
      ['port 80', '\r'],
      ['reload', '\r'],
      ['email', '\r'],
      ['Accept', 'y\r'],
    ]);
    expect(status).toBe(0);
    expect(await configIn(cwd)).toMatchObject({
      acceptTerms: true,
      certs: [{ domains: ['a.test', 'b.test'], challenge: { kind: 'listenHTTP' } }],
    });
  });

  test('a wrong answer is asked for again, and pasted answers are kept', async () => {
    const { cwd, status } = await converse([
      ['Names', 'https://a.test\r'],
      ['not a bare host name', '*.a.test\rcloudfare\r'],
      ['the nearest is', 'cloudflare\r~/cf.env\rnginx postfix\rme\r'],
      ['one email address', 'me@a.test\r\r'],
    ]);
    expect(status).toBe(0);
    expect(await configIn(cwd)).toMatchObject({
      acceptTerms: false,
      certs: [
        {
          ca: { email: 'me@a.test' },
          challenge: { provider: 'cloudflare', dns: { environmentFile: join(cwd, 'cf.env') } },
          reloadServices: ['nginx', 'postfix'],
        },
      ],
    });
  });

  test.each([
    ['Ctrl-C', '\x03'],
    ['Ctrl-D', '\x04'],
  ])('%s writes nothing', async (_, key) => {
    const { cwd, status, screen } = await converse([['Names', key]]);
    expect([status, screen]).toEqual([1, expect.stringContaining('nothing was written')]);
    expect(readdirSync(cwd)).toEqual([]);
  });
});

describe('tsig-keygen', () => {
  test('writes one secret for BIND and for certkeep, mode 0400, and only once', async () => {
    const cwd = tempDir();
    const { status, stdout, stderr } = await certkeep(['tsig-keygen', 'acme'], { cwd });
    expect(status).toBe(0);
    const [key, env] = ['acme.key', 'acme.env'].map((name) => join(cwd, name));
    const secret = /secret "(.+)"/.exec(readFileSync(key, 'utf8'))[1];
    expect(Buffer.from(secret, 'base64')).toHaveLength(32);
    expect(stdout + stderr).not.toContain(secret);
    expect([key, env].map((path) => statSync(path).mode & 0o777)).toEqual([0o400, 0o400]);

    const checkconf = findProgram('named-checkconf');
    const parsed = execFileSync(checkconf.path, ['-p', key], { env: checkconf.env });
    expect(String(parsed)).toContain(secret);
    const certs = { 'a.test': { dnsProvider: 'rfc2136', environmentFile: env } };
    expect((await check({ certs })).status).toBe(0);

    expect((await certkeep(['tsig-keygen', 'acme'], { cwd })).status).toBe(2);
    expect(readFileSync(env, 'utf8')).toContain(`RFC2136_TSIG_SECRET=${secret}\n`);
  });

  test.each([[['a"b']], [['--algorithm', 'rot13']], [['--nameserver', 'a b']]])(
    'refuses %j',
    async (args) => {
      const cwd = tempDir();
      expect((await certkeep(['tsig-keygen', ...args], { cwd })).status).toBe(2);
      expect(readdirSync(cwd)).toEqual([]);
    },
  );
});

test('schema prints the published JSON Schema', async () => {
  const published = JSON.parse(readFileSync(join(ROOT, 'docs/certs.schema.json'), 'utf8'));
  expect(JSON.parse((await certkeep(['schema'])).stdout)).toEqual(published);
});
