import { chmodSync, writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { loadCredentials } from '../../src/secrets/credentials.js';
import { parseEnvironmentFile } from '../../src/secrets/environment-file.js';
import { readSecret } from '../../src/secrets/secrets.js';
import { failure, recordingContext, writeFiles } from './support.js';

afterEach(() => vi.unstubAllEnvs());

const open = (environmentFile, credentialFiles = {}, context = recordingContext()) =>
  loadCredentials({ environmentFile, credentialFiles }, context);
const fromText = (text, context) => open(writeFiles({ env: text })('env'), {}, context);

describe('environment files', () => {
  test.each([
    ['A=abc#def', 'abc#def'],
    ['\uFEFFA=x\r\nB=y\r\n', 'x'],
    [Buffer.from('\uFEFFA=ä\r\n', 'utf16le'), 'ä'],
    ['export A=x', 'x'],
    ['  A \t=  x y \t', 'x y'],
    ["A='a\\b \"$c'", 'a\\b "$c'],
    ['A="a\\"b\\\\c\\$d\\n"', 'a"b\\c$d\\n'],
    ['A="x" # why', 'x'],
    ['A="x\ny"', 'x\ny'],
    ['A=x\\\ny', 'xy'],
    ["A=it's", "it's"],
    ['A=$(id) `id` ${HOME}', '$(id) `id` ${HOME}'],
    ['A=YQ==', 'YQ=='],
    ['# A=1\n; A=2\nA=3\nA=4', '4'],
    ['A=\nB=x', undefined],
  ])('%j gives %j', async (text, value) => {
    expect((await fromText(text)).get('A')).toBe(value);
  });

  test.each([
    ['B=1\nA="MARKED\n', /env:2: a quote is never closed/],
    ['A=“MARKED”', /env:1: the value is in curly quotes/],
    [Buffer.from('A=MARKEDä', 'latin1'), /env:1: this is not UTF-8/],
    [`A=MARKED${'x'.repeat(2 ** 20)}`, /1 MB/],
  ])('fault %# is named without the value', async (text, cause) => {
    const { message } = await failure(fromText(text));
    expect(message).toMatch(cause);
    expect(message).not.toContain('MARKED');
  });

  test('doubtful lines draw a warning that does not show them', async () => {
    const context = recordingContext();
    await fromText('A="x\ny"\nMARKED: x\nB=MARKED # note', context);
    expect(context.lines).toEqual([
      expect.stringMatching(/env:3: .* not NAME=value/),
      expect.stringMatching(/env:4: .* part of the value/),
    ]);
    expect(context.lines.join()).not.toContain('MARKED');
  });

  test('any value survives each way of quoting it', () => {
    const unit = fc.constantFrom(...'ab \t\n"\'\\#$`=;é');
    fc.assert(
      fc.property(fc.string({ unit }), (value) => {
        const line = value.replaceAll('\n', '');
        const text = [
          `A="${value.replace(/["\\]/g, '\\$&')}"`,
          `B='${value.replaceAll("'", `'"'"'`)}'`,
          `C=${line.replace(/./g, '\\$&')}`,
        ].join('\n');
        const { variables } = parseEnvironmentFile(text, 'env');
        expect(Object.fromEntries(variables)).toEqual({ A: value, B: value, C: line });
      }),
      { seed: 1, numRuns: 1000 },
    );
  });
});

describe('looking variables up', () => {
  test('credentialFiles come before the environment file, and that before the process', async () => {
    const path = writeFiles({ env: 'A=file\nB=file', a: 'named\r\n' });
    for (const name of 'ABC') vi.stubEnv(name, 'process');
    const credentials = await open(path('env'), { A_FILE: path('a') });
    expect([...'ABC'].map((name) => credentials.get(name))).toEqual(['named', 'file', 'process']);
    expect(credentials.get('C', 'B')).toBe('file');
    expect([...'ABC'].map(credentials.source)).toEqual([path('a'), path('env'), 'the environment']);
    expect(credentials.declared()).toEqual({ A_FILE: path('a'), B: 'file' });
    expect([process.env.B, process.env.A_FILE]).toEqual(['process', undefined]);
  });

  test('NAME_FILE works in the environment file and in the process', async () => {
    const path = writeFiles({ env: 'A_FILE=secret', secret: 'value\n' });
    vi.stubEnv('INWX_PASSWORD_FILE', path('secret'));
    vi.stubEnv('MINE_FILE', path('secret'));
    const { get } = await open(path('env'));
    expect([get('A'), get('INWX_PASSWORD'), get('MINE')]).toEqual(['value', 'value', 'value']);
    expect(get('A_FILE')).toBe(path('secret'));
  });

  test('a missing NAME_FILE fails only when it is wanted', async () => {
    const { get } = await fromText('A_FILE=gone\nB=x');
    expect(get('B')).toBe('x');
    expect(() => get('A')).toThrow(/gone does not exist/);
  });

  test('a file that the config names must exist', async () => {
    const gone = writeFiles({})('gone');
    expect((await failure(open(gone))).code).toBe('secret-missing');
    expect((await failure(open(undefined, { A_FILE: gone }))).code).toBe('secret-missing');
  });

  test('the digest follows the values, not the layout or unrelated variables', async () => {
    const path = writeFiles({ env: 'A=1\nB_FILE=b', b: 'one' });
    const digest = async () => (await open(path('env'))).digest;
    const first = await digest();
    writeFileSync(path('env'), '# new\nB_FILE=b\nexport A="1"');
    vi.stubEnv('INVOCATION_ID', 'another');
    expect(await digest()).toBe(first);
    writeFileSync(path('b'), 'two');
    const second = await digest();
    vi.stubEnv('CF_DNS_API_TOKEN', 'new');
    expect(new Set([first, second, await digest()]).size).toBe(3);
  });
});

describe('single secrets', () => {
  test('$CREDENTIALS_DIRECTORY is expanded, or named as unset', async () => {
    const read = () => readSecret('${CREDENTIALS_DIRECTORY}/token', recordingContext());
    vi.stubEnv('CREDENTIALS_DIRECTORY', writeFiles({ token: ' x \n' })());
    expect(await read()).toBe(' x ');
    vi.stubEnv('CREDENTIALS_DIRECTORY', undefined);
    expect((await failure(read())).hint).toContain('LoadCredential');
  });

  test('one in a legacy code page is refused, even if it looks like a comment', async () => {
    const path = writeFiles({ s: Buffer.from('#pä55\n', 'latin1') })('s');
    expect((await failure(readSecret(path, recordingContext()))).code).toBe('bad-encoding');
  });

  test('a secret that all users can reach draws one warning', async () => {
    const context = recordingContext();
    const path = writeFiles({ open: 'x', 'private/inside': 'x' });
    for (const name of ['open', 'private/inside']) chmodSync(path(name), 0o644);
    chmodSync(path('private'), 0o700);
    for (const name of ['open', 'open', 'private/inside']) await readSecret(path(name), context);
    expect(context.lines).toEqual([expect.stringContaining(`chmod o-r ${path('open')}`)]);
  });
});
