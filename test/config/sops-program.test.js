// The files that certkeep hands to the sops program.
import { generateKeyPairSync } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { SOPS, encrypt, identity, open, recipient, secretIn, useAgeKey } from './sops.js';
import { failure, load, newAgeKey, writeFiles } from './support.js';

const VALUES = { TOKEN: 'MARKED#1', OTHER: 'two' };

/** A new SSH key: the rule that encrypts to it, and its private half. */
function newSshKey() {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  // RFC 8709 section 4
  const blob = Buffer.concat([
    Buffer.from('\0\0\0\x0Bssh-ed25519\0\0\0\x20'),
    Buffer.from(publicKey.export({ format: 'jwk' }).x, 'base64url'),
  ]);
  const pem = privateKey.export({ type: 'pkcs8', format: 'pem' });
  return { rule: { age: `ssh-ed25519 ${blob.toString('base64')}` }, pem };
}

const useSshKey = ({ pem }) =>
  vi.stubEnv('SOPS_AGE_SSH_PRIVATE_KEY_FILE', writeFiles({ key: pem })('key'));

describe.skipIf(!SOPS)('with sops on PATH', () => {
  useAgeKey(['sops']);
  const ssh = newSshKey();

  test.each(['dotenv', 'yaml', 'json'])('%s encrypted to an SSH key is read', async (format) => {
    useSshKey(ssh);
    expect((await open(encrypt(VALUES, format, ssh.rule))).declared()).toEqual(VALUES);
  });

  test('so are a binary file and a config', async () => {
    useSshKey(ssh);
    expect(await secretIn(encrypt('one\r\ntwo\r\n', 'binary', ssh.rule))).toBe('one\ntwo');
    const config = { acceptTerms: true, certs: { 'a.test': { webroot: '/w' } } };
    expect((await load(encrypt(config, 'yaml', ssh.rule))).certs).toMatchObject([
      { name: 'a.test' },
    ]);
  });

  test('a key split between groups needs them all', async () => {
    const other = await newAgeKey();
    const key_groups = [{ age: [recipient] }, { age: [other.recipient] }];
    const text = encrypt(VALUES, 'dotenv', { age: undefined, key_groups });
    expect((await failure(open(text))).code).toBe('sops-no-key');
    vi.stubEnv('SOPS_AGE_KEY', `${identity}\n${other.identity}`);
    expect((await open(text)).declared()).toEqual(VALUES);
  });

  test.each([
    ['a comment', { encrypted_comment_regex: 'secret' }],
    ["Go's own pattern syntax", { encrypted_regex: '^T[[:upper:]]+$' }],
  ])('%s may choose what is encrypted', async (_, rule) => {
    const text = encrypt('OTHER: two\n# secret\nTOKEN: MARKED#1\n', 'yaml', rule);
    expect(text).toMatch(/OTHER: two[^]*TOKEN: ENC/);
    expect((await open(text)).declared()).toEqual(VALUES);
  });

  test('an INI file is read as its lines', async () => {
    expect((await open(encrypt('TOKEN = x\n', 'ini'))).declared()).toEqual({ TOKEN: 'x' });
  });

  test.each([
    ['no key', 'sops-no-key', (text) => text, newSshKey()],
    ['a removed value', 'sops-damaged', (text) => text.replace(/^OTHER.*\n/m, ''), ssh],
    ['a renamed key', 'sops-damaged', (text) => text.replace('OTHER', 'MARKED'), ssh],
    ['a date that is none', 'sops-failed', (text) => text.replace(/"\d{4}-/, '"MARKED'), ssh],
  ])('%s gives %s, with none of the file in it', async (_, code, change, key) => {
    useSshKey(key);
    const error = await failure(open(change(encrypt(VALUES, 'yaml', ssh.rule))));
    expect(error.code).toBe(code);
    expect(error.message + error.hint).not.toContain('MARKED');
  });
});

describe.skipIf(!SOPS)('without it', () => {
  useAgeKey();

  test('a file that needs it says why', async () => {
    const { code, message } = await failure(open(encrypt(VALUES, 'yaml', newSshKey().rule)));
    expect(code).toBe('sops-missing');
    expect(message).toContain('no plain age key fits');
  });
});
