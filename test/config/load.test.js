import { dirname, join, resolve } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { findConfig, loadConfig } from '../../src/config/load.js';
import { resolveServer, stagingTwin } from '../../src/config/servers.js';
import { requireTerms } from '../../src/config/terms.js';
import { UsageError } from '../../src/system/errors.js';
import { failure, load, problemsOf, recordingContext, writeFiles } from './support.js';

afterEach(() => vi.unstubAllEnvs());

const withOptions = (options) =>
  `defaults: { webroot: /srv/www }\ncerts:\n  a.test:\n    ${options.replaceAll('\n', '\n    ')}\n`;
const certWith = async (options) => (await load(withOptions(options))).certs[0];

describe('defaults and overrides', () => {
  test('a bare certificate gets the documented defaults', async () => {
    const config = await load(withOptions(''));
    expect(config).toMatchObject({
      acceptTerms: false,
      maxConcurrentRenewals: undefined,
      notes: [],
    });
    expect(config.certs[0]).toEqual({
      name: 'a.test',
      directory: '/var/lib/acme/a.test',
      domains: ['a.test'],
      ca: { server: 'https://acme-v02.api.letsencrypt.org/directory' },
      keyType: 'ec256',
      reuseKey: false,
      ocspMustStaple: false,
      challenge: { kind: 'webroot', path: '/srv/www' },
      perDomain: {},
      resolvers: [],
      readers: [],
      rehearse: false,
      copies: [],
      reloadServices: [],
      reloadCommand: ['systemctl', 'try-reload-or-restart'],
      restartCommand: ['systemctl', 'try-restart'],
      hookTimeoutSeconds: 300,
      verifyTimeoutSeconds: 60,
      verify: [],
    });
  });

  test('null clears, a challenge replaces, and inheritDefaults opts out', async () => {
    const { certs } = await load(`
defaults: { webroot: /w, group: web, keyType: rsa2048 }
certs:
  a.test: { group: null }
  b.test: { listenHTTP: ":8080" }
  c.test: { inheritDefaults: false, listenTLS: "[::1]:443" }
`);
    expect(certs.map(({ group, keyType, challenge }) => [group, keyType, challenge])).toEqual([
      [undefined, 'rsa2048', { kind: 'webroot', path: '/w' }],
      ['web', 'rsa2048', { kind: 'listenHTTP', address: { port: 8080 } }],
      [undefined, 'ec256', { kind: 'listenTLS', address: { host: '::1', port: 443 } }],
    ]);
  });

  test('perDomain changes the challenge or only the credentials of one name', async () => {
    const { challenge, perDomain } = await certWith(`dnsProvider: rfc2136
environmentFile: /one
extraDomainNames: [B.test, 192.0.2.1]
perDomain: { b.test.: { environmentFile: /two }, 192.0.2.1: { listenHTTP: 80 } }`);
    expect(challenge.dns.environmentFile).toBe('/one');
    expect(perDomain).toMatchObject({
      'b.test': { provider: 'rfc2136', dns: { environmentFile: '/two' } },
      '192.0.2.1': { kind: 'listenHTTP', address: { port: 80 } },
    });
  });

  test('no challenge is needed for selfsigned, or when perDomain covers every name', async () => {
    const { certs } = await load(`certs:
  a.test: { server: selfsigned }
  b.test: { perDomain: { b.test: { webroot: /w } } }`);
    expect(certs.map((cert) => cert.challenge)).toEqual([undefined, undefined]);
  });

  test('anchors and merges share options', async () => {
    const { certs } = await load(`x-web: &web { webroot: /w, group: web }
certs: { a.test: *web, b.test: { group: mail, <<: *web } }`);
    expect(certs.map((cert) => cert.group)).toEqual(['web', 'mail']);
  });

  test("NixOS's other names load, and its meaningless options draw a note", async () => {
    const { certs, notes } = await load(
      withOptions(`dnsProvider: rfc2136
webroot: null
credentialsFile: /secret
dnsAuthoritativePropagationCheck: false
extraLegoFlags: []
s3Bucket: null
renewInterval: daily`),
    );
    expect(certs[0].challenge.dns).toMatchObject({
      environmentFile: '/secret',
      propagationCheck: false,
    });
    expect(notes).toEqual([expect.stringMatching(/certs.yaml:10: renewInterval has no effect/)]);
  });

  test('notify takes one target or a list', async () => {
    const one = await load('notify: { webhook: "https://hook.test/x" }');
    const two = await load('notify: [{ webhookFile: /url }, { command: logger }]');
    expect(one.notify).toEqual([{ webhook: 'https://hook.test/x' }]);
    expect(two.notify).toEqual([{ webhookFile: '/url' }, { command: 'logger' }]);
  });

  test('verify knows each protocol and its usual port', async () => {
    const cert = await certWith('verify: [a.test:8443, "smtp://[::1]", postgresql://db:5433]');
    expect(cert.verify).toEqual([
      { protocol: 'tls', host: 'a.test', port: 8443 },
      { protocol: 'smtp', host: '::1', port: 25 },
      { protocol: 'postgres', host: 'db', port: 5433 },
    ]);
  });
});

describe('names', () => {
  test('two spellings of one name count once', async () => {
    const cert = await certWith(
      'domain: Bücher.Example.test.\nextraDomainNames: [xn--bcher-kva.example.test]',
    );
    expect(cert.domains).toEqual(['xn--bcher-kva.example.test']);
  });

  test('a name beside its wildcard is kept, with a warning', async () => {
    const { certs, notes } = await load(
      withOptions('dnsProvider: rfc2136\nextraDomainNames: ["*.a.test", www.a.test]'),
    );
    expect(certs[0].domains).toEqual(['a.test', '*.a.test', 'www.a.test']);
    expect(notes).toEqual([expect.stringMatching(/covers www.a.test; Let's Encrypt refuses/)]);
  });

  test.each(['_.a.test', 'wildcard_a-test', 'mail@host', 'constructor', '__proto__', '2024'])(
    '%s can name a certificate',
    async (name) => {
      const { certs } = await load(`certs: { ${name}: { domain: a.test, webroot: /w } }`);
      expect(certs.map((cert) => cert.directory)).toEqual([`/var/lib/acme/${name}`]);
    },
  );

  test.each(['../x', 'a/b', '.certkeep', '..', '-rf', 'a b', '', '*.a.test', 'a'.repeat(201)])(
    '"%s" cannot name a certificate',
    async (name) => {
      const problems = await problemsOf(`certs: { "${name}": { domain: a.test, webroot: /w } }`);
      expect(problems).toEqual([expect.stringMatching(/certificate's (name|directory)/)]);
    },
  );
});

describe('paths and includes', () => {
  test('a relative path is relative to the file that holds it', async () => {
    const config = await load(
      'stateDir: state\ninclude: conf.d/**/*.yaml\ndefaults: {webroot: w}',
      {
        'conf.d/b.yaml': 'certs: { b.test: { dnsProvider: mine.mjs, reloadCommand: [./reload] } }',
        'conf.d/a/deep.yaml': 'certs: { a.test: }',
        'conf.d/.hidden.yaml': 'not: valid',
        'conf.d/empty.yaml': '',
      },
    );
    const base = dirname(config.file);
    expect(config.certs).toMatchObject([
      { directory: join(base, 'state/a.test'), challenge: { path: join(base, 'w') } },
      {
        challenge: { provider: join(base, 'conf.d/mine.mjs') },
        reloadCommand: [join(base, 'conf.d/reload')],
      },
    ]);
  });

  test('a glob may match nothing, or the config itself', async () => {
    const { certs } = await load(`include: ["*.yaml", none/*]\n${withOptions('')}`);
    expect(certs).toHaveLength(1);
  });

  test('errors of every file are reported together', async () => {
    const error = await failure(
      load(`include: [one.yaml, two.yaml, gone.yaml]\n${withOptions('')}`, {
        'one.yaml': 'stateDir: /x\ncerts:\n  A.test:',
        'two.yaml': 'certs:\n\tb.test:',
      }),
    );
    expect(error.message.split('\n')).toEqual([
      'the config has 4 errors:',
      expect.stringMatching(/certs.yaml:1: include: .*gone.yaml/),
      expect.stringMatching(/one.yaml:1: "stateDir" .* top level of the main config/),
      expect.stringMatching(/one.yaml:3: A.test is already defined at .*certs.yaml:4/),
      expect.stringMatching(/two.yaml:2: indent with spaces, not tabs/),
    ]);
  });

  test('$CREDENTIALS_DIRECTORY is expanded, and its absence does not fail the config', async () => {
    const options = 'eab: { kid: k, hmacKeyFile: $CREDENTIALS_DIRECTORY/eab }';
    vi.stubEnv('CREDENTIALS_DIRECTORY', '/run/credentials/u');
    expect((await certWith(options)).ca.eab.hmacKeyFile).toBe('/run/credentials/u/eab');
    vi.stubEnv('CREDENTIALS_DIRECTORY', undefined);
    expect((await certWith(options)).ca.eab.hmacKeyFile).toBe('$CREDENTIALS_DIRECTORY/eab');
  });

  test('the config is -c, else $CERTKEEP_CONFIG, else the system one', () => {
    vi.stubEnv('CERTKEEP_CONFIG', '/from/env.yaml');
    expect([findConfig('x.yaml'), findConfig()]).toEqual([resolve('x.yaml'), '/from/env.yaml']);
    vi.stubEnv('CERTKEEP_CONFIG', undefined);
    expect(findConfig()).toBe('/etc/certkeep/certs.yaml');
  });

  test('an empty -c does not fall through to another config', () => {
    expect(() => findConfig('')).toThrow(UsageError);
  });

  test('a directory in place of the config is named', async () => {
    const directory = writeFiles({})();
    const { message } = await failure(loadConfig(directory, recordingContext()));
    expect(message).toBe(`${directory} is a directory, not a config`);
  });

  test('a missing config is a usage error that names init', async () => {
    const error = await failure(loadConfig(writeFiles({})('none.yaml'), recordingContext()));
    expect(error).toBeInstanceOf(UsageError);
    expect(error.hint).toContain('certkeep init');
  });
});

describe('files as people save them', () => {
  const clean = withOptions('reuseKey: true\nocspMustStaple: false\nreloadServices: [nginx]');
  const utf16 = (text) => Buffer.from(text, 'utf16le');

  test.each([
    ['a byte-order mark', `\uFEFF${clean}`],
    ['CRLF', clean.replaceAll('\n', '\r\n')],
    ['UTF-16', utf16(`\uFEFF${clean}`)],
    ['big-endian UTF-16', utf16(`\uFEFF${clean}`).swap16()],
    ['UTF-16 with no mark', utf16(clean)],
    ['a Latin-1 comment', Buffer.from(`# für\n${clean}`, 'latin1')],
    ['yes and no', clean.replace('true', 'Yes').replace('false', 'no')],
    ['a YAML 1.1 header', `%YAML 1.1\n---\n${clean.replace('true', 'on')}`],
    ['one name for a list', clean.replace('[nginx]', 'nginx')],
    ['stray spaces', clean.replace('nginx', '" nginx "').replaceAll('\n', '  \n')],
    ['tabs after colons', clean.replaceAll(': ', ':\t')],
  ])('%s changes nothing', async (_, text) => {
    expect((await load(text)).certs).toEqual((await load(clean)).certs);
  });

  test.each(['0640', '640', '"0640"', '0o640'])('mode %s is rw-r-----', async (mode) => {
    const cert = await certWith(`copies: { path: /k, content: key, mode: ${mode} }`);
    expect(cert.copies[0].mode).toBe(0o640);
  });

  test('text that looks like a number or a flag stays as written', async () => {
    const cert = await certWith('eab: { kid: 00123e4, hmacKeyFile: /k }\ngroup: 33\npostRun: true');
    expect([cert.ca.eab.kid, cert.group, cert.postRun]).toEqual(['00123e4', '33', 'true']);
  });
});

describe('servers and terms', () => {
  test('terms are required for an ACME server only', async () => {
    const config = await load(`${withOptions('')}  b.test: { server: selfsigned }`);
    expect(() => requireTerms(config, config.certs)).toThrow(UsageError);
    expect(() => requireTerms(config, config.certs.slice(1))).not.toThrow();
    expect(() => requireTerms({ ...config, acceptTerms: true }, config.certs)).not.toThrow();
  });

  test("Let's Encrypt has a staging twin, and a private CA has none", () => {
    expect(stagingTwin(resolveServer('letsencrypt'))).toBe(resolveServer('letsencrypt-staging'));
    expect(stagingTwin(resolveServer('https://ca.test/dir'))).toBeUndefined();
  });
});
