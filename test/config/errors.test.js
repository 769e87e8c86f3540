import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseConfig } from '../../src/config/load.js';
import { certSchema } from '../../src/config/schema.js';
import { readYaml } from '../../src/yaml/read.js';
import { UsageError } from '../../src/system/errors.js';
import { failure, load, problemsOf, recordingContext } from './support.js';

const withOption = (option) => `defaults: { webroot: /w }\ncerts:\n  a.test:\n    ${option}\n`;

test("all of a file's errors come together, each with its line", async () => {
  const problems = await problemsOf(`acceptTerm: true
defaults:
  keyType: ec521
  domain: a.test
certs:
  a.test:
    webroot: /w
    extraDomainNames:
      - b.test
      - not a name
    reloadService: nginx
  b.test:
    copies:
      - path: /k
        content: key
        moed: 400
`);
  expect(problems).toEqual([
    '1: unknown option "acceptTerm": the nearest is "acceptTerms"',
    '3: keyType: must be one of ec256, ec384, rsa2048, rsa3072, rsa4096',
    '4: "domain" is not allowed here: it belongs under a certificate',
    '10: extraDomainNames: "not a name" is not a bare host name',
    '11: unknown option "reloadService": the nearest is "reloadServices"',
    expect.stringMatching(/^12: no challenge is chosen/),
    '16: unknown option "moed": the nearest is "mode"',
  ]);
});

test.each([
  ['domain: *.a.test', /must be in quotes/],
  ['extraDomainNames: [b.test, *.a.test]', /must be in quotes/],
  ['perDomain:\n      *.a.test:\n        dnsProvider: exec', /must be in quotes/],
  ['listenHTTP: [::]:80', /must be in quotes/],
  ['domain: "*.a.test"', /wildcard \*.a.test needs dnsProvider or listenDNS/],
  ['{ domain: 192.0.2.1, dnsProvider: exec }', /address 192.0.2.1 needs webroot/],
  ['{ listenHTTP: ":80", listenTLS: ":443" }', /choose one challenge/],
  ['webroot: null', /no challenge is chosen/],
  ['listenHTTP: ":99999"', /port from 1 to 65535/],
  ['dnsProvider: cloudfare', /the nearest is "cloudflare"/],
  ['perDomain: { b.test: { webroot: /x } }', /b.test is not one of this certificate's names/],
  ['csr: /csr.pem', /csr needs csrKey/],
  ['server: http://ca.test/dir', /must be an https:\/\/ URL/],
  ['eab: { kid: k }', /eab.hmacKeyFile: is required/],
  ['eab: [k]', /eab: must be a mapping/],
  ['email: [a@a.test, b@a.test]', /must be a single value/],
  ['reuseKey: maybe', /must be true or false/],
  ['hookTimeout: 5m', /must be a number/],
  ['renewWindow: "* 25 * * *"', /hour must be from 0 to 23/],
  ['renewWindow: "0 0 30 2 *"', /matches no day/],
  ['renewWindow: * 2 * * *', /must be in quotes/],
  ['renewWindow: */5 2 * * *', /must be in quotes/],
  ['reloadCommand: systemctl reload', /list of the program and its arguments/],
  ['reloadServices: nginx postfix', /one service to a list item/],
  ['reloadServices: [--now]', /one service to a list item/],
  ['credentialFiles: { TOKEN: /t }', /ends in _FILE/],
  ['{ environmentFile: /a, credentialsFile: /b }', /give only one/],
  ['environmentFile: ~/secret', /not expanded/],
  ['webroot: “/srv/www”', /curly quotes/],
  ['extraLegoFlags: [--x]', /does not run lego; use options such as/],
  ['group: a\n```', /Markdown fences/],
  ['postRun: ! grep -q x file', /starts with "!" must be in quotes/],
  ['postRun: !include hook.sh', /tags are not supported/],
  ['postRun: echo done: ok', /holds ": " must be in quotes/],
  ['postRun: [ -f x ] && y', /starts with "\[" or "{" must be in quotes/],
  ['extraDomainNames: b.test, c.test', /several names need a list/],
  ['domains: [b.test]', /"extraDomainNames"/],
  ['- group: a', /no "-" before/],
  ['s3Bucket: b', /use dnsProvider/],
  ['verify: ftp://a.test', /smtp:\/\//],
  ['copies: { path: /k, content: key, mode: 416 }', /is read as octal/],
  ['copies: { path: /k, content: key, mode: 0680 }', /three octal digits/],
  ['copies: { path: /k, content: key, passwordFile: /p }', /needs "content: pkcs12"/],
  ['copies: { path: /var/lib/acme/a.test/key.pem, content: key }', /certkeep's own files/],
  ['{ group: a, group: b }', /"group" is given twice/],
  ['\u00A0\u00A0group: a', /no-break/],
])('%s is refused with its cause', async (option, cause) => {
  expect(await problemsOf(withOption(option))).toContainEqual(expect.stringMatching(cause));
});

test.each([
  ['```yaml\n---\ncerts:\n```', '1: remove the Markdown fences around the config'],
  ['certs:\n  a.test:\n\t\twebroot: /w\n\tb.test:\n', '3: indent with spaces, not tabs'],
])('%j is refused at the line that is at fault', async (text, problem) => {
  expect(await problemsOf(text)).toContainEqual(problem);
});

test.each([
  ['notify: [{ email: x@a.test }]', 'notify.email', '{ to: … }'],
  ['notify: [https://a.test/hook]', 'notify', '{ webhook: … }'],
  ['store: postgres://a.test/db', 'store', '{ urlFile: …, keyFile: … }'],
  [withOption('eab: k'), 'eab', '{ kid: …, hmacKeyFile: … }'],
  [withOption('fallback: [zerossl]'), 'fallback', '{ server: … }'],
  [withOption('copies: [/k]'), 'copies', '{ path: …, content: … }'],
  [withOption('credentialFiles: /t'), 'credentialFiles', '{ NAME_FILE: … }'],
  [withOption('perDomain: a.test'), 'perDomain', '{ example.com: { webroot: … } }'],
  [withOption('perDomain: { a.test: /w }'), 'perDomain.a.test', '{ webroot: … }'],
])('%j is told which mapping to write', async (text, label, example) => {
  expect(await problemsOf(text)).toEqual([
    expect.stringContaining(`: ${label}: must be a mapping, such as ${example}`),
  ]);
});

test('two copies cannot write one path, however it is spelt', async () => {
  const problems = await problemsOf(`defaults: { webroot: /w }
certs:
  a.test: { copies: [{ path: /etc/k, content: key }] }
  b.test: { copies: [{ path: /etc/x/../k, content: leaf }] }`);
  expect(problems).toEqual(['4: copies: /etc/k is already written by a copy of a.test']);
});

test('a missing space after a colon is the only error that it causes', async () => {
  expect(await problemsOf('certs:\n  a.test:\n    webroot:/w')).toEqual([
    expect.stringContaining('a space after the colon'),
  ]);
});

test('a refused challenge is not also reported as missing', async () => {
  expect(await problemsOf('certs: { a.test: { listenHTTP: nowhere } }')).toHaveLength(1);
});

test('an error shows neither a secret value nor a terminal escape', async () => {
  const { message } = await failure(load('notify: { webhook: "hook/MARKED" }\n"\\e[2J": 1'));
  expect(message).toContain('2 errors');
  expect(message).not.toContain('MARKED');
  expect(message).not.toContain('\x1b');
});

test('a value in a legacy code page is refused by line', async () => {
  const error = await failure(load(Buffer.from(withOption('domain: bücher.test'), 'latin1')));
  expect(error).toBeInstanceOf(UsageError);
  expect(error.message).toMatch(/certs.yaml:4: this is not UTF-8/);
});

describe('limits', { timeout: 120_000 }, () => {
  const lines = (count, line) => Array.from({ length: count }, (_, i) => line(i)).join('\n');
  const many = (count) => `defaults:\n webroot: /w\ncerts:\n${lines(count, (i) => ` h${i}.test:`)}`;

  test('10,000 certificates load', async () => {
    expect((await load(many(10_000))).certs).toHaveLength(10_000);
  });

  test('the certificates of all files count together', async () => {
    const more = `certs:\n${lines(50_001, (i) => ` i${i}.test:`)}`;
    const { message } = await failure(load(`include: more\n${many(50_000)}`, { more }));
    expect(message).toContain('100,000 certificates');
  });

  test.each([
    ['keys in braces', (count) => `a: {j: {x: [y, z]}, ${lines(count - 1, (i) => ` k${i}: v,`)}}`],
    [
      'keys',
      (count) =>
        `h: |\n x: y\ni:\n- a: b\n  c: d\nj: {a: b,\n c: d}\n${lines(count - 3, (i) => `k${i}:`)}`,
    ],
    ['items', (count) => `a:\n- b: [c]\n- - d\n${'-\n'.repeat(count - 2)}e:\n- f`],
  ])('%s are counted exactly', async (_, textOf) => {
    const read = (count) => readYaml({ file: 'f', text: textOf(count) });
    expect((await read(100_000)).problems).toEqual([]);
    await expect(read(100_001)).rejects.toThrow('100,000');
  });

  test('1,001 names are refused', async () => {
    const names = lines(1000, (i) => `      - h${i}.test`);
    const problems = await problemsOf(withOption(`extraDomainNames:\n${names}`));
    expect(problems).toEqual([expect.stringContaining('1,000 names')]);
  });

  test('16 MB is the limit for one file, and for all together', async () => {
    const comment = `#${'x'.repeat(9 * 2 ** 20)}\n`;
    expect((await failure(load(comment + comment))).message).toContain('16 MB');
    const both = load(`include: more.yaml\n${comment}`, { 'more.yaml': comment });
    expect((await failure(both)).message).toContain('16 MB');
  });

  test('an alias bomb, a circular alias and deep nesting are refused', async () => {
    const bomb = lines(30, (i) => `x-${i + 1}: &a${i + 1} [${`*a${i},`.repeat(9)}]`);
    expect((await problemsOf(`x-0: &a0 x\n${bomb}`))[0]).toContain('aliases expand');
    expect((await problemsOf('certs: &a { a.test: *a }'))[0]).toContain('no anchor');
    expect((await problemsOf(`certs: ${'['.repeat(1e6)}${']'.repeat(1e6)}`))[0]).toContain('deep');
  });

  test('thousands of errors are counted, and the first are shown', async () => {
    const { message } = await failure(load(`certs:\n${lines(5000, (i) => ` h${i}.test:`)}`));
    expect(message.split('\n').at(-1)).toBe('and 4950 more');
  });
});

test('any value of any option loads or is reported with its line', async () => {
  const option = fc.constantFrom(...Object.keys(certSchema.entries));
  await fc.assert(
    fc.asyncProperty(option, fc.jsonValue({ maxDepth: 3 }), async (key, value) => {
      const bytes = Buffer.from(withOption(`${key}: ${JSON.stringify(value)}`));
      const result = await parseConfig(bytes, '/certs.yaml', recordingContext()).catch((e) => e);
      if (result instanceof Error) expect(result.message).toMatch(/certs.yaml:[34]: /);
      else expect(result.certs).toHaveLength(1);
    }),
    { seed: 1, numRuns: 600 },
  );
});
