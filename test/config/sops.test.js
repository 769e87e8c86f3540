import { readdirSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { readSecret } from '../../src/secrets/secrets.js';
import { SOPS, encrypt, identity, open, recipient, secretIn, useAgeKey } from './sops.js';
import { failure, load, newAgeKey, problemsOf, recordingContext, writeFiles } from './support.js';

const VALUES = { TOKEN: 'MARKED#1', OTHER: 'two', ZONE_unencrypted: 'plain.test' };
const FORMATS = ['dotenv', 'yaml', 'json'];

// sops is not on PATH here, so each file is read by certkeep alone.
useAgeKey();

describe.skipIf(!SOPS)('decrypting', () => {
  test.each(FORMATS)('%s is recognised by content, also with CRLF', async (format) => {
    const text = encrypt(VALUES, format);
    expect((await open(text)).declared()).toEqual(VALUES);
    expect((await open(text.replaceAll('\n', '\r\n'))).declared()).toEqual(VALUES);
  });

  test.each(FORMATS)('%s may be encrypted in part', async (format) => {
    for (const mac_only_encrypted of [false, true]) {
      const text = encrypt(VALUES, format, { encrypted_regex: '^TOK', mac_only_encrypted });
      expect((await open(text)).declared()).toEqual(VALUES);
    }
  });

  test('a binary file is read as the file that it was', async () => {
    const text = encrypt(Buffer.from('\uFEFFexport A="x y"\r\n', 'utf16le'), 'binary');
    expect((await open(text)).get('A')).toBe('x y');
    expect(await secretIn(text)).toBe('export A="x y"');
  });

  test("a dotenv value's quotes mean what they did before encryption", async () => {
    expect((await open(encrypt({ A: "'x y'" }, 'dotenv'))).get('A')).toBe('x y');
  });

  test.each([
    ['a byte-order mark', '\uFEFFA=x\nB_unencrypted=y\n'],
    ['CRLF', '# why\r\nA=x\r\nB_unencrypted=y\r\n'],
    ['export and spaces', 'export A=x\n  B_unencrypted = y \n'],
  ])('a dotenv file that had %s before encryption', async (_, text) => {
    expect((await open(encrypt(text, 'dotenv'))).declared()).toEqual({
      A: 'x',
      B_unencrypted: 'y',
    });
  });

  test.each([
    ['9007199254740993', '9007199254740993'],
    ['1.50', '1.5'],
    ['1e21', '1e+21'],
    ['0.00000012', '1.2e-07'],
    ['-.inf', '-.inf'],
    ['2026-01-02T03:04:05Z', '2026-01-02T03:04:05Z'],
    ['True', 'true'],
  ])('%s, left unencrypted, passes the MAC and reads as %s', async (written, value) => {
    const text = encrypt(`A: x\nB_unencrypted: ${written}\n`, 'yaml');
    expect((await open(text)).get('B_unencrypted')).toBe(value);
  });

  test('comments, lists and merged values of YAML credentials', async () => {
    const text = 'x: &x\n  A: one\n  B: lost\n<<: *x\nB: # why\n  # first\n  - two\n  - 3\n';
    expect((await open(encrypt(text, 'yaml'))).declared()).toMatchObject({ A: 'one', B: 'two,3' });
  });

  test('a file of several YAML documents is refused for that reason', async () => {
    const { code, message } = await failure(open(encrypt('A: x\n---\nB: y\n', 'yaml')));
    expect(code).toBe('sops-unsupported');
    expect(message).toMatch(/holds several YAML documents$/);
  });

  test.each(FORMATS)('a single secret in %s must be its only value', async (format) => {
    expect(await secretIn(encrypt({ token: 'abc' }, format))).toBe('abc');
    expect((await failure(secretIn(encrypt(VALUES, format)))).code).toBe('secret-ambiguous');
  });

  test('no plaintext is written or logged, and ciphertext may be world-readable', async () => {
    const context = recordingContext();
    const path = writeFiles({ s: encrypt('MARKED', 'binary') }, 0o644);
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
    expect(await load(encrypt(tree, 'yaml', rule))).toMatchObject({
      acceptTerms: true,
      maxConcurrentRenewals: 2,
      certs: [{ ca: { email: 'me@a.test' }, readers: ['x', 'y'] }],
    });
  });

  test.each(['yaml', 'binary'])(
    'a config with anchors and merges loads from %s',
    async (format) => {
      const text = `acceptTerms: true
x-web: &web { webroot: /w, group: web }
x-mail: &mail { email: me@a.test }
certs:
  a.test: { <<: *web }
  b.test:
    <<: [*web, *mail]
    group: own
`;
      const summary = ({ certs }) => certs.map(({ ca, group }) => [ca.email, group]);
      expect(summary(await load(encrypt(text, format)))).toEqual([
        [undefined, 'web'],
        ['me@a.test', 'own'],
      ]);
    },
  );

  test('a mode that sops rewrote as a decimal number is refused', async () => {
    const copy = '{ path: /c, content: key, mode: 0640 }';
    const text = `acceptTerms: true\ncerts:\n  a.test: { webroot: /w, copies: [${copy}] }\n`;
    expect(await problemsOf(encrypt(text, 'yaml'))).toEqual([
      expect.stringContaining('write it in quotes'),
    ]);
  });

  test('an encrypted config has its errors by line, without the value', async () => {
    const text = encrypt({ acceptTerms: true, notify: { webhook: 'MARKED' } }, 'yaml');
    expect(await problemsOf(text)).toEqual(['3: notify.webhook: must be an http(s):// URL']);
  });
});

describe.skipIf(!SOPS)('finding the key', () => {
  test.each([
    ['SOPS_AGE_KEY_FILE', (path) => path('sops/age/keys.txt')],
    ['SOPS_AGE_KEY_CMD', (path) => `cat "${path('sops/age/keys.txt')}"`],
    ['XDG_CONFIG_HOME', (path) => path()],
  ])('by %s', async (name, valueFor) => {
    const other = (await newAgeKey()).identity;
    vi.stubEnv('SOPS_AGE_KEY', other);
    const keys = `# two keys\r\n${other}\r\n${identity}\r\n`;
    vi.stubEnv(name, valueFor(writeFiles({ 'sops/age/keys.txt': keys })));
    expect(await secretIn(encrypt('x', 'binary'))).toBe('x');
  });

  test('a missing key names the recipient and where it was looked for', async () => {
    vi.stubEnv('SOPS_AGE_KEY', 'AGE-SECRET-KEY-1MARKED');
    vi.stubEnv('SOPS_AGE_KEY_FILE', 'AGE-SECRET-KEY-1MARKED');
    const { code, message, hint } = await failure(open(encrypt(VALUES, 'yaml')));
    expect(code).toBe('sops-no-key');
    expect(message).toMatch(/SOPS_AGE_KEY \(no matching key\), SOPS_AGE_KEY_FILE \(not found\)/);
    expect(hint).toContain(recipient);
    expect(message + hint).not.toContain('MARKED');
  });
});

describe.skipIf(!SOPS)('tampering', () => {
  const changes = {
    'a removed value': (text) => text.replace(/^.*OTHER.*\n/m, ''),
    'a renamed key': (text) => text.replace('OTHER', 'OTHER2'),
    'a changed plain value': (text) => text.replace('plain.test', 'other.test'),
    'plaintext for ciphertext': (text) => text.replace(/ENC\[.*?\]/, 'MARKED'),
    'a changed date': (text) => text.replace(/(lastmodified\W+)2/, (_, key) => `${key}1`),
    'a changed first character': (text) => `A${text.slice(1)}`,
    'a removed MAC': (text) => text.replace(/^\s*"?(sops_)?mac\b.*\n/m, ''),
    'removed metadata': (text) => text.replace(/^\s*"?sops[^]*/m, ''),
  };

  test.each(FORMATS.flatMap((format) => Object.keys(changes).map((name) => [name, format])))(
    '%s in %s is refused',
    async (name, format) => {
      const { code, message } = await failure(open(changes[name](encrypt(VALUES, format))));
      expect(code).toBe('sops-damaged');
      expect(message).not.toContain('MARKED');
    },
  );

  test('a value added through an alias is refused', async () => {
    const text = encrypt(VALUES, 'yaml').replace('plain.test', '&a plain.test\nNEW: *a');
    expect((await failure(open(text))).code).toBe('sops-damaged');
  });

  test.each(FORMATS)('no one-character change to %s gives another secret', async (format) => {
    const text = encrypt({ TOKEN: 'MARKED' }, format);
    const char = fc.constantFrom(...'A0 =:,[]"\n\\');
    const position = fc.nat(text.length - 1);
    await fc.assert(
      fc.asyncProperty(position, char, async (at, replacement) => {
        const changed = text.slice(0, at) + replacement + text.slice(at + 1);
        const result = await secretIn(changed).catch((error) => error);
        if (result instanceof Error) expect(result.code).toMatch(/^sops-/);
        else expect(result).toBe('MARKED');
      }),
      { seed: 1, numRuns: 60 },
    );
  });

  test.each(FORMATS)('a changed wrapped key in %s is refused', async (format) => {
    // Each age file starts with these characters, in base64.
    const text = encrypt(VALUES, format).replace('YWdlLWVu', 'YWdlLWVv');
    expect((await failure(open(text))).code).toBe('sops-damaged');
  });
});
