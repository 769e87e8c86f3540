import { readdirSync } from 'node:fs';
import fc from 'fast-check';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { loadCredentials } from '../../src/config/credentials.js';
import { readSecret } from '../../src/config/secrets.js';
import { decryptSecrets } from '../../src/config/sops/decrypt.js';
import { failure, load, newAgeKey, problemsOf } from './support.js';
import { recordingContext, sopsEncrypt, writeFiles } from './support.js';

const { identity, recipient } = await newAgeKey();
const VALUES = { TOKEN: 'MARKED#1', OTHER: 'two', ZONE_unencrypted: 'plain.test' };
const FORMATS = ['dotenv', 'yaml', 'json'];

const encrypt = (tree, format, settings) => sopsEncrypt(tree, format, recipient, settings);
const open = (text, context = recordingContext()) =>
  loadCredentials({ environmentFile: writeFiles({ s: text })('s'), credentialFiles: {} }, context);
const secretIn = (text) => readSecret(writeFiles({ s: text })('s'), recordingContext());

beforeEach(() => {
  for (const name of ['SOPS_AGE_KEY_FILE', 'SOPS_AGE_KEY_CMD']) vi.stubEnv(name, undefined);
  vi.stubEnv('XDG_CONFIG_HOME', writeFiles({})());
  vi.stubEnv('SOPS_AGE_KEY', identity);
});
afterEach(() => vi.unstubAllEnvs());

describe('decrypting', () => {
  test.each(FORMATS)('%s is recognised by content, also with CRLF', async (format) => {
    const text = await encrypt(VALUES, format);
    expect((await open(text)).declared()).toEqual(VALUES);
    expect((await open(text.replaceAll('\n', '\r\n'))).declared()).toEqual(VALUES);
  });

  test.each(FORMATS)('%s may be encrypted in part', async (format) => {
    for (const mac_only_encrypted of [false, true]) {
      const text = await encrypt(VALUES, format, { encrypted_regex: '^TOK', mac_only_encrypted });
      expect((await open(text)).declared()).toEqual(VALUES);
    }
  });

  test('a binary file is read as the file that it was', async () => {
    const text = await encrypt({ data: '\uFEFFexport A="x y"\r\n' }, 'json');
    expect((await open(text)).get('A')).toBe('x y');
    expect(await secretIn(text)).toBe('export A="x y"');
  });

  test("a dotenv value's quotes mean what they did before encryption", async () => {
    expect((await open(await encrypt({ A: "'x y'" }, 'dotenv'))).get('A')).toBe('x y');
  });

  test.each(FORMATS)('a single secret in %s must be its only value', async (format) => {
    expect(await secretIn(await encrypt({ token: 'abc' }, format))).toBe('abc');
    expect((await failure(secretIn(await encrypt(VALUES, format)))).code).toBe('secret-ambiguous');
  });

  test('no plaintext is written or logged, and ciphertext may be world-readable', async () => {
    const context = recordingContext();
    const path = writeFiles({ s: await encrypt({ data: 'MARKED' }, 'json') }, 0o644);
    vi.stubEnv('TMPDIR', path());
    expect(await readSecret(path('s'), context)).toBe('MARKED');
    expect([readdirSync(path()), context.lines]).toEqual([['s'], []]);
  });

  test.each([{}, { encrypted_regex: '^(email|webhook)$' }])('a config loads (%j)', async (rule) => {
    const tree = {
      acceptTerms: true,
      maxConcurrentRenewals: 2,
      certs: { 'a.test': { webroot: '/w', email: 'me@a.test', group: null, readers: ['x', 'y'] } },
    };
    expect(await load(await encrypt(tree, 'yaml', rule))).toMatchObject({
      acceptTerms: true,
      maxConcurrentRenewals: 2,
      certs: [{ ca: { email: 'me@a.test' }, readers: ['x', 'y'] }],
    });
  });

  test('an encrypted config has its errors by line, without the value', async () => {
    const text = await encrypt({ acceptTerms: true, notify: { webhook: 'MARKED' } }, 'yaml');
    expect(await problemsOf(text)).toEqual(['3: notify.webhook: must be an http(s):// URL']);
  });
});

describe('finding the key', () => {
  test.each([
    ['SOPS_AGE_KEY_FILE', (path) => path('sops/age/keys.txt')],
    ['SOPS_AGE_KEY_CMD', (path) => `cat "${path('sops/age/keys.txt')}"`],
    ['XDG_CONFIG_HOME', (path) => path()],
  ])('by %s', async (name, valueFor) => {
    const other = (await newAgeKey()).identity;
    vi.stubEnv('SOPS_AGE_KEY', other);
    const keys = `# two keys\r\n${other}\r\n${identity}\r\n`;
    vi.stubEnv(name, valueFor(writeFiles({ 'sops/age/keys.txt': keys })));
    expect(await secretIn(await encrypt({ data: 'x' }, 'json'))).toBe('x');
  });

  test('a missing key names the recipient and where it was looked for', async () => {
    vi.stubEnv('SOPS_AGE_KEY', 'AGE-SECRET-KEY-1MARKED');
    vi.stubEnv('SOPS_AGE_KEY_FILE', 'AGE-SECRET-KEY-1MARKED');
    const { code, message, hint } = await failure(open(await encrypt(VALUES, 'yaml')));
    expect(code).toBe('sops-no-key');
    expect(message).toMatch(/SOPS_AGE_KEY \(no matching key\), SOPS_AGE_KEY_FILE \(not found\)/);
    expect(hint).toContain(recipient);
    expect(message + hint).not.toContain('MARKED');
  });
});

describe('tampering', () => {
  const changes = {
    'a removed value': (text) => text.replace(/^.*OTHER.*\n/m, ''),
    'a renamed key': (text) => text.replace('OTHER', 'OTHER2'),
    'a changed plain value': (text) => text.replace('plain.test', 'other.test'),
    'plaintext for ciphertext': (text) => text.replace(/ENC\[.*?\]/, 'MARKED'),
    'a changed date': (text) => text.replace('2026-01-02', '2026-01-03'),
    'a removed MAC': (text) => text.replace(/^\s*"?(sops_)?mac\b.*\n/m, ''),
    'removed metadata': (text) => text.replace(/^\s*"?sops[^]*/m, ''),
  };

  test.each(FORMATS.flatMap((format) => Object.keys(changes).map((name) => [name, format])))(
    '%s in %s is refused',
    async (name, format) => {
      const { code, message } = await failure(open(changes[name](await encrypt(VALUES, format))));
      expect(code).toBe('sops-damaged');
      expect(message).not.toContain('MARKED');
    },
  );

  test('a value added through an alias is refused', async () => {
    const text = (await encrypt(VALUES, 'yaml')).replace('plain.test', '&a plain.test\nNEW: *a');
    expect((await failure(open(text))).code).toBe('sops-damaged');
  });

  test.each(FORMATS)('no one-character change to %s gives another secret', async (format) => {
    vi.stubEnv('PATH', writeFiles({})());
    const text = await encrypt({ TOKEN: 'MARKED' }, format);
    const decrypt = (changed) =>
      decryptSecrets({ file: 's', text: changed, format }, recordingContext());
    const clean = await decrypt(text);
    const valuesOf = (content) => (format === 'dotenv' ? content.trim() : content);
    const char = fc.constantFrom(...'A0 =:,[]"\n\\');
    // The recipient and the wrapped key differ on each run, so they are left to the next test.
    const [from, to] = [text.indexOf(recipient) - 1, text.indexOf('-----END AGE')];
    const position = fc.nat(text.length - 1).filter((at) => at < from || at >= to);
    await fc.assert(
      fc.asyncProperty(position, char, async (at, replacement) => {
        const changed = text.slice(0, at) + replacement + text.slice(at + 1);
        const result = await decrypt(changed).catch((error) => error);
        if (result instanceof Error) expect(result.code).toMatch(/^sops-/);
        else expect(valuesOf(result)).toEqual(valuesOf(clean));
      }),
      { seed: 1, numRuns: 60 },
    );
  });

  test.each(FORMATS)('a changed wrapped key in %s is refused', async (format) => {
    // Each age file starts with these characters, in base64.
    const text = (await encrypt(VALUES, format)).replace('YWdlLWVu', 'YWdlLWVv');
    expect((await failure(open(text))).code).toBe('sops-damaged');
  });
});

describe('other kinds of key, with a script standing in for sops', () => {
  const pgp = () => encrypt(VALUES, 'yaml', { age: [], pgp: [{ fp: 'AB', enc: 'x' }] });
  const useSops = (script) =>
    vi.stubEnv('PATH', writeFiles(script ? { sops: `#!/bin/sh\n${script}` } : {}, 0o700)());

  test('PGP and INI go through the program', async () => {
    useSops('echo "TOKEN: $1 $3 $5"');
    expect((await open(await pgp())).get('TOKEN')).toBe('--decrypt yaml yaml');
    expect(await secretIn('[a]\nb = x\n[sops]\nmac = x\n')).toBe('TOKEN: --decrypt ini ini');
  });

  test.each([
    [undefined, 'sops-missing'],
    ['echo MARKED >&2; exit 128', 'sops-no-key'],
    ['echo MARKED; exit 51', 'sops-damaged'],
    ['echo MARKED >&2; exit 1', 'sops-failed'],
  ])('%s gives %s', async (script, code) => {
    useSops(script);
    const error = await failure(open(await pgp()));
    expect(error.code).toBe(code);
    expect(error.message + error.hint).not.toContain('MARKED');
  });
});
