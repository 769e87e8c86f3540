// The files that certkeep hands to the sops program.
import { generateKeyPairSync } from 'node:crypto';
import { getEventListeners } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { readSecret } from '../../src/secrets/secrets.js';
import { SOPS, encrypt, identity, open, recipient, secretIn, useAgeKey } from './sops.js';
import { failure, load, newAgeKey, recordingContext, writeFiles } from './support.js';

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

function passSeconds(seconds) {
  vi.setSystemTime(Date.now() + seconds * 1000);
  onTestFinished(() => vi.useRealTimers());
}

/** Puts a script before sops that runs `first`, and returns how often it has been run. */
function countRuns(first = '') {
  const [program, log] = ['sops', 'runs'].map((name) => join(process.env.PATH, name));
  rmSync(program);
  writeFileSync(log, '');
  const script = `#!/bin/sh\necho >> '${log}'\n${first}\nexec '${SOPS}' "$@"\n`;
  writeFileSync(program, script, { mode: 0o700 });
  return () => readFileSync(log).length;
}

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
    passSeconds(10);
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

  const sealed = (secret) => encrypt({ TOKEN: secret }, 'yaml', ssh.rule);

  test('sops runs once for a ciphertext, however many ask together or later', async () => {
    useSshKey(ssh);
    const [runs, text] = [countRuns(), sealed('one')];
    const together = await Promise.all(Array.from({ length: 20 }, () => secretIn(text)));
    passSeconds(86_400);
    expect(new Set([...together, await secretIn(text)])).toEqual(new Set(['one']));
    expect(runs()).toBe(1);
    expect([await secretIn(sealed('two')), runs()]).toEqual(['two', 2]);
  });

  test('a failure is remembered for ten seconds', async () => {
    const [runs, text] = [countRuns(), sealed('one')];
    passSeconds(0);
    expect((await failure(secretIn(text))).code).toBe('sops-no-key');
    useSshKey(ssh);
    expect([(await failure(secretIn(text))).code, runs()]).toEqual(['sops-no-key', 1]);
    passSeconds(10);
    expect([await secretIn(text), runs()]).toEqual(['one', 2]);
  });

  test('the one who started sops may give up without failing the others', async () => {
    useSshKey(ssh);
    const path = writeFiles({ s: sealed('one') });
    const runs = countRuns(`until [ -e '${path('go')}' ]; do /bin/sleep 0.05; done`);
    const stop = new AbortController();
    const first = failure(readSecret(path('s'), { ...recordingContext(), signal: stop.signal }));
    await vi.waitUntil(runs, 60_000);
    const context = recordingContext();
    const second = readSecret(path('s'), context);
    await vi.waitUntil(() => getEventListeners(context.signal, 'abort').length, 60_000);
    stop.abort();
    expect((await first).name).toBe('AbortError');
    writeFileSync(path('go'), '');
    expect([await second, runs()]).toEqual(['one', 1]);
  });

  test('a file that is replaced under sops is not remembered as the old one', async () => {
    useSshKey(ssh);
    const old = sealed('old');
    const path = writeFiles({ s: old, next: sealed('new') });
    countRuns(`cat '${path('next')}' > '${path('s')}'`);
    expect(await readSecret(path('s'), recordingContext())).toBe('new');
    expect(await secretIn(old)).toBe('old');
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
