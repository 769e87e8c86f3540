import { expect, test } from 'vitest';
import { apache } from '../../src/cli/snippets/apache.js';
import { nginx } from '../../src/cli/snippets/nginx.js';
import { opensmtpd, postgresql, systemd } from '../../src/cli/snippets/services.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';
import { settings } from './support.js';

const textOf = (snippet, more) => snippet(settings({ directory: '/live', ...more })).join('\n');

test('systemd gets LoadCredential lines with its specifier character escaped', () => {
  expect(textOf(systemd, { directory: '/50%' })).toContain(
    '\nLoadCredential=key.pem:/50%%/key.pem',
  );
});

test("a wildcard is one of Apache's aliases, never its ServerName", () => {
  const text = textOf(apache, { domains: ['*.example.test', 'example.test'] });
  expect(text).toContain('ServerName example.test\n    ServerAlias *.example.test\n');
});

test.each([nginx, apache])(
  'a web server leaves port 80 alone when certkeep listens there',
  (snippet) => {
    const challenge = { kind: 'listenHTTP', address: { port: 80 } };
    expect(textOf(snippet, { challenge })).not.toMatch(/listen 80|\*:80/);
  },
);

test('each service is pointed at the copy that it may read', () => {
  const copies = ['root', 'postgres'].map((owner) => ({
    content: 'key',
    owner,
    path: `/${owner}`,
  }));
  expect(textOf(postgresql, { copies })).toContain("ssl_key_file = '/postgres'");
  expect(textOf(opensmtpd, { copies, owner: 'acme' })).toContain('key "/root"');
  expect(textOf(opensmtpd, { owner: 'acme' })).toContain('refuses files that root does not own');
});

test.each([nginx, apache, postgresql, opensmtpd, systemd])(
  'a path cannot add a line',
  (snippet) => {
    expect(() => textOf(snippet, { directory: '/a";\nb' })).toThrow('cannot be quoted safely');
  },
);

test('the command prints JSON on request, and exits 2 for an unknown kind or name', async () => {
  const config = writeConfig(tempDir(), { certs: { 'a.test': { server: 'selfsigned' } } });
  const run = (...args) => certkeep(['-c', config, 'snippet', ...args]);
  const { stdout } = await run('systemd', 'a.test', '--json');
  expect(JSON.parse(stdout).text).toContain('[Service]');
  expect((await run('iis', 'a.test')).status).toBe(2);
  expect((await run('nginx', 'b.test')).status).toBe(2);
});
