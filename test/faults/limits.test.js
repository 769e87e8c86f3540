// On a small heap, input within the limits loads, and each limit is refused by name.
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certkeep, tempDir } from '../support/cli.js';

const lines = (count, line) => Array.from({ length: count }, (_, i) => line(i)).join('\n');
const HEAD =
  'stateDir: state\nacceptTerms: true\ndefaults: {server: "https://127.0.0.1:1/dir", webroot: www}\ncerts:\n';
const bomb = lines(30, (i) => `x-${i + 1}: &a${i + 1} [${`*a${i},`.repeat(9)}]`);
const hosts = (count, line) => lines(count, (i) => line(`h${i}.test`));
const names = lines(1001, (i) => `  - h${i}.test`);

test.each(
  [
    ['a config of a gigabyte', '', '16 MB', 2, 'huge'],
    ['100,001 certificates', HEAD + lines(100_001, (i) => ` h${i}.test:`), '100,000', 2],
    [
      '100,001 certificates that share an anchor',
      `x-a: &a\n postRun: |\n  a: b\n${HEAD}${hosts(100_001, (name) => ` ${name}:\n  <<: *a`)}`,
      '100,000 certificates',
      2,
    ],
    [
      '100,001 certificates in JSON',
      `{"certs": {${hosts(100_001, (name) => `"${name}": {"group": "a"},`)}}}`,
      '100,000 certificates',
      2,
    ],
    [
      'millions of names',
      `certs:\n a:\n  extraDomainNames:\n${'  - a\n'.repeat(2.5e6)}`,
      '1,000 names',
      2,
    ],
    ['a line of five million names', `x-a: &a [${'a,'.repeat(5e6)}]`, '1,000 names', 2],
    [
      'one wrong line among 50,000 certificates',
      `defaults:\n server: selfsigned\ncerts:\n${hosts(50_000, (name) => ` ${name}:`)}\n  gruop: a`,
      'certs.yaml:50004: unknown option',
      2,
    ],
    [
      'a wrong indentation among 50,000 certificates',
      `${HEAD}${hosts(50_000, (name) => `  ${name}: {}`)}\n a:`,
      'certs.yaml:50005:',
      2,
    ],
    [
      'an open quote among 50,000 certificates',
      `${HEAD} a.test:\n  group: "a\n${hosts(50_000, (name) => ` ${name}:`)}`,
      'certs.yaml:7: not valid YAML',
      2,
    ],
    [
      'a large file in a rare form',
      `--- !!map\n${HEAD}${hosts(99_000, (name) => ` ${name}:\n  group: a`)}`,
      'certs.yaml:1: there is not enough memory',
      2,
    ],
    ['millions of wrong escapes', `a: "${'\\q'.repeat(4e6)}"`, 'certs.yaml:1:', 2],
    ['a million stray commas', `a: [${','.repeat(1e6)}]`, 'certs.yaml:1:', 2],
    ['a million stray brackets', `a: b\n${']'.repeat(1e6)}`, 'certs.yaml:2:', 2],
    [
      'millions of small lists',
      lines(40, (i) => `x-${i}: [${'[],'.repeat(99_000)}]`),
      '1,000,000 lists',
      2,
    ],
    ['1,001 names', `${HEAD} a.test:\n  extraDomainNames:\n${names}`, '1,000 names', 2],
    ['an alias bomb', `x-0: &a0 x\n${bomb}`, 'aliases expand', 2],
    ['a million brackets', `certs: ${'['.repeat(1e6)}${']'.repeat(1e6)}`, 'deep', 2],
    [
      'credentials of a gigabyte',
      `${HEAD} a.test: {dnsProvider: rfc2136, environmentFile: huge}`,
      '1 MB',
      1,
    ],
  ].map(([what, text, limit, status, file = 'certs.yaml']) => ({
    what,
    text,
    limit,
    status,
    file,
  })),
)('check refuses $what with 192 MB of heap', async ({ text, limit, status, file }) => {
  const cwd = tempDir();
  writeFileSync(join(cwd, 'certs.yaml'), text);
  writeFileSync(join(cwd, 'huge'), '', { mode: 0o600 });
  truncateSync(join(cwd, 'huge'), 2 ** 30);
  const env = { NODE_OPTIONS: '--max-old-space-size=192' };
  const result = await certkeep(['-c', file, 'check'], { cwd, env });
  expect(result.stdout + result.stderr).toContain(limit);
  expect(result.status).toBe(status);
});

const WWW = '/srv/www/customers/sites/production/public';
const block = (name) =>
  `  ${name}:\n    extraDomainNames:\n      - www.${name}\n    reloadServices: [nginx]\n    webroot: ${WWW}/${name}`;
const merging = (name) =>
  `  ${name}: # é\n    <<: *site\n    extraDomainNames: ["www.${name}"]\n    postRun: |\n      cp * ${WWW}\n      sync`;
const inJson = (name) =>
  `\t"${name}": {\n\t\t"extraDomainNames": ["www.${name}"],\n\t\t"postRun": "echo \\"a\\"\\n",\n\t\t"webroot": "${WWW}/${name}"\n\t}`;

test.each([
  [
    'after "---", with one rare construct',
    () => `---\n${HEAD}${hosts(100_000, block)}\n    ? group\n    : !!str 0\n...\n`,
  ],
  [
    'with merge keys, scripts, a byte-order mark and CRLF',
    () =>
      `\uFEFFx-site: &site\n  group: "0"\n  reloadServices: [nginx]\n${HEAD}${hosts(100_000, merging)}\n`.replaceAll(
        '\n',
        '\r\n',
      ),
  ],
  [
    'in JSON',
    () =>
      `{"stateDir": "state", "defaults": {"server": "https://127.0.0.1:1/dir"}, "certs": {\n${hosts(100_000, inJson).replaceAll('}\n', '},\n')}\n}}`,
  ],
])('100,000 certificates in 16 MB load with 512 MB of heap, %s', async (_, textOf) => {
  const [cwd, text] = [tempDir(), textOf()];
  expect(text.length).toBeGreaterThan(15e6);
  writeFileSync(join(cwd, 'certs.yaml'), text);
  const env = { NODE_OPTIONS: '--max-old-space-size=512' };
  const { stdout } = await certkeep(['-c', 'certs.yaml', 'snippet', 'nginx', 'h99999.test'], {
    cwd,
    env,
  });
  expect(stdout).toContain('state/h99999.test/fullchain.pem');
});
