import { hash } from 'node:crypto';
import { readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../pebble/servers.js';
import { createSite, dnsChallenge, useServers } from '../e2e/site.js';
import { eventually } from '../support/cli.js';

const servers = useServers();
const [GOOD, BAD] = ['good.example.test', 'bad.example.test'];

test('no secret shows in any output, page, metric, record or hook environment', async () => {
  const { bind } = servers;
  const site = await createSite(servers, {}, { serve: false, defaults: { webroot: null } });
  const path = (name) => join(site.directory, name);
  const secretFile = (name, text) => (writeFileSync(path(name), text, { mode: 0o600 }), path(name));
  const [wrongKey, password, token] = ['a', 'b', 'c'].map((seed) => hash('sha256', seed).slice(32));
  const credentials = readFileSync(bind.environmentFile, 'utf8');
  const wrong = secretFile('wrong.env', credentials.replace(bind.key.secret, wrongKey));
  const keepEnvironment = `env >> '${path('environments')}'`;
  const passwordFile = secretFile('password', password);
  const listenStatus = `127.0.0.1:${await freePort()}`;
  const webhookFile = secretFile('webhook', `http://127.0.0.1:${await freePort()}/${token}`);
  const good = {
    ...dnsChallenge(bind),
    postRun: keepEnvironment,
    reloadServices: ['web'],
    reloadCommand: ['sh', '-c', keepEnvironment],
    copies: [{ path: path('tls.p12'), content: 'pkcs12', passwordFile }],
  };
  const certs = { [GOOD]: good, [BAD]: { ...dnsChallenge(bind), environmentFile: wrong } };
  site.configure(certs, { listenStatus });

  const shown = [];
  for (const line of [
    'check',
    'issue --dry-run',
    'issue',
    'issue --json',
    'status',
    'account show',
  ]) {
    const { stdout, stderr } = await site.run(['-v', ...line.split(' ')]);
    shown.push(stdout, stderr);
  }
  expect(site.isIssued(GOOD)).toBe(true);
  expect(shown.join()).toMatch(/bad\.example\.test: .*TSIG/);

  // Another wrong key lifts the back-off, so the daemon fails too, and tells of it.
  secretFile('wrong.env', credentials.replace(bind.key.secret, `${wrongKey}AAAA`));
  site.configure(certs, { listenStatus, notify: [{ webhookFile }, { command: keepEnvironment }] });
  const daemon = site.spawn(['-v', 'daemon']);
  onTestFinished(() => daemon.kill('SIGKILL'));
  await eventually(() => /TSIG/.test(daemon.output.stderr));
  for (const page of ['', 'status.json', 'metrics', 'healthz']) {
    shown.push(await (await fetch(`http://${listenStatus}/${page}`)).text());
  }
  expect(shown.at(-2)).toContain(GOOD);
  daemon.kill('SIGTERM');
  const { stdout, stderr } = await daemon.done;
  shown.push(stdout, stderr, readFileSync(path('environments'), 'utf8'));
  expect(shown.at(-1)).toContain(`CERTKEEP_NAME=${GOOD}`);

  const records = readdirSync(site.path('.certkeep'), { recursive: true })
    .map((name) => site.path('.certkeep', name))
    .filter((file) => statSync(file).isFile())
    .map((file) => readFileSync(file, 'utf8'));
  for (const secret of [bind.key.secret, wrongKey, password, token]) {
    expect([...shown, ...records].join('\n')).not.toContain(secret);
  }
  expect(shown.join('\n')).not.toContain(site.read(GOOD, 'key.pem').split('\n')[2]);
  expect(shown.join('\n')).not.toContain('PRIVATE KEY');
});
