import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, startNginx } from '../../pebble/servers.js';
import { apache } from '../../src/setup/snippets/apache.js';
import { nginx } from '../../src/setup/snippets/nginx.js';
import { opensmtpd, postgresql, systemd } from '../../src/setup/snippets/services.js';
import { buildCsr } from '../../src/x509/builder.js';
import { generateKey } from '../../src/x509/keys.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';
import { settings } from './support.js';

function textOf(snippet, more, others = []) {
  const cert = settings({ directory: '/live', ...more });
  return snippet(cert, [...others.map((other) => settings(other)), cert]).join('\n');
}

const webroot = (path) => ({ kind: 'webroot', path });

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

test.each([nginx, apache])(
  "a wildcard's host on port 80 passes on the challenges of other certificates",
  (snippet) => {
    const web = { challenge: webroot('/srv/acme') };
    expect(textOf(snippet, { challenge: undefined }, [web])).toContain('/srv/acme');
    expect(textOf(snippet, { challenge: undefined })).toContain(
      'No certificate is proved over HTTP',
    );
  },
);

test('nginx serves each name from its own webroot', async () => {
  const roots = { 'a.test': tempDir(), 'b.test': tempDir() };
  for (const [name, root] of Object.entries(roots)) {
    mkdirSync(join(root, '.well-known/acme-challenge'), { recursive: true });
    writeFileSync(join(root, '.well-known/acme-challenge/t'), name);
    execFileSync('chmod', ['-R', 'a+rX', root]);
  }
  const text = textOf(nginx, {
    domains: Object.keys(roots),
    challenge: webroot(roots['a.test']),
    perDomain: { 'b.test': webroot(roots['b.test']) },
  });
  const port = await freePort();
  const config = text
    .slice(text.indexOf('\n\nserver {'))
    .replace(/ *listen \[::\].*\n/g, '')
    .replaceAll('listen 80', `listen 127.0.0.1:${port}`);
  const server = await startNginx({ config });
  onTestFinished(() => server.stop());
  for (const host of Object.keys(roots)) {
    const url = `http://127.0.0.1:${port}/.well-known/acme-challenge/t`;
    const [reply] = await once(get(url, { headers: { host }, agent: false }), 'response');
    expect((await reply.toArray()).join('')).toBe(host);
  }
});

test("Apache passes a name's challenges to its listener, whatever other certificates use", () => {
  const challenge = { kind: 'listenHTTP', address: { port: 8402 } };
  const text = textOf(apache, { domains: ['b.test'], challenge }, [{ challenge: webroot('/w') }]);
  expect(text).toMatch(/proxy_http[^]*ServerName b.test\n +Proxy/);
});

test("a CSR's names are the ones served", async () => {
  const cwd = tempDir();
  const keyPem = await generateKey('ec256');
  writeFileSync(join(cwd, 'csr'), buildCsr({ keyPem, domains: ['csr.test'] }));
  writeConfig(cwd, { certs: { site: { server: 'selfsigned', csr: 'csr', csrKey: 'key' } } });
  const { stdout } = await certkeep(['snippet', 'nginx', 'site'], { cwd });
  expect(stdout).toContain('server_name csr.test;');
});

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
