import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { findProgram, startBind, startPebble, startRelay } from '../../pebble/servers.js';
import { parseIni } from '../../src/setup/import/ini.js';
import { certkeep, tempDir } from '../support/cli.js';

let bind, pebble, relay, certbotDir, legoDir;

function peer(name, args, extra) {
  const { path, env } = findProgram(name);
  return promisify(execFile)(path, args, {
    cwd: tempDir(),
    env: { ...process.env, ...env, ...extra },
  });
}

beforeAll(async () => {
  bind = await startBind();
  pebble = await startPebble({ dnsAddress: bind.address });
  relay = await startRelay(pebble);
  certbotDir = tempDir();
  legoDir = tempDir();
  const words = (text) => text.split(/\s+/);
  await peer(
    'certbot',
    [
      ...words(`certonly -n --agree-tos -m a@example.test --no-eff-email --server ${relay.directoryUrl}
        --config-dir ${certbotDir} --work-dir ${tempDir()} --logs-dir ${tempDir()} --key-type rsa
        --standalone --http-01-address 127.0.0.1 --http-01-port ${pebble.httpPort} --reuse-key
        -d www.example.test -d example.test --pre-hook true --deploy-hook`),
      'echo "$RENEWED_DOMAINS" > hooked',
    ],
    { REQUESTS_CA_BUNDLE: relay.caFile },
  );
  await peer(
    'lego',
    words(`--path ${legoDir} -a -m b@example.test -s ${relay.directoryUrl} -k ec384 --dns.resolvers
      ${bind.address} --http --http.port 127.0.0.1:${pebble.httpPort} -d lego.example.test run`),
    { LEGO_CA_CERTIFICATES: relay.caFile },
  );
}, 180_000);

afterAll(async () => {
  for (const server of [relay, pebble, bind]) await server?.stop();
});

function filesIn(directory) {
  return fs
    .readdirSync(directory, { recursive: true })
    .filter((name) => fs.lstatSync(join(directory, name)).isFile())
    .map((name) => [name, fs.readFileSync(join(directory, name), 'utf8')]);
}

async function importFrom(client, source, ...flags) {
  const cwd = tempDir();
  const env = { NODE_EXTRA_CA_CERTS: relay.caFile };
  const run = (...args) => certkeep(['-c', 'certs.yaml', ...args], { cwd, env });
  const result = await run('import', client, source, '--state-dir', 'state', ...flags);
  const read = (path) => fs.readFileSync(join(cwd, path), 'utf8');
  const edit = (change) => fs.writeFileSync(join(cwd, 'certs.yaml'), change(read('certs.yaml')));
  return { ...result, cwd, run, read, edit };
}

const listening = (text) => text.replace(/webroot: .*/, `listenHTTP: 127.0.0.1:${pebble.httpPort}`);

async function expectNoOrderThenRenewalOn(accountUrl, { run }) {
  relay.requests.length = 0;
  expect(await run('issue')).toMatchObject({ status: 0 });
  expect(relay.requests.filter(({ method }) => method === 'POST')).toEqual([]);
  expect(await run('issue', '--force')).toMatchObject({ status: 0 });
  expect(relay.requests.map(({ kind }) => kind)).not.toContain('newAccount');
  expect(relay.requests.find(({ kind }) => kind === 'newOrder').protected.kid).toBe(accountUrl);
}

const jsonNamed = (directory, name) =>
  JSON.parse(filesIn(directory).find(([path]) => path.endsWith(name))[1]);

describe('certbot', () => {
  test('its state causes no order, stays unchanged, and renews on its account', async () => {
    const before = filesIn(certbotDir);
    const imported = await importFrom('certbot', certbotDir);
    expect(imported).toMatchObject({ status: 0, stderr: '' });
    expect(parse(imported.read('certs.yaml'))).toMatchObject({
      defaults: { keyType: 'rsa2048' },
      certs: {
        'www.example.test': {
          extraDomainNames: ['example.test'],
          reuseKey: true,
          preOrder: 'true',
        },
      },
    });
    await expectNoOrderThenRenewalOn(jsonNamed(certbotDir, 'regr.json').uri, imported);
    expect(imported.read('state/www.example.test/hooked')).toBe('www.example.test example.test\n');
    expect(filesIn(certbotDir)).toEqual(before);
    const again = await imported.run('import', 'certbot', certbotDir, '--state-dir', 'state');
    expect(again).toMatchObject({ status: 2, stderr: expect.stringContaining('never overwrites') });
  });

  function withAuthenticator(lines) {
    const copy = tempDir();
    fs.cpSync(certbotDir, copy, { recursive: true, verbatimSymlinks: true });
    const file = join(copy, 'renewal/www.example.test.conf');
    fs.appendFileSync(file, `${lines}\n`);
    return copy;
  }

  test('a webroot for each name becomes perDomain', async () => {
    const map = '[[webroot_map]]\nwww.example.test = /srv/www\nexample.test = /srv/apex';
    const source = withAuthenticator(`authenticator = webroot\nwebroot_path = /srv/apex,\n${map}`);
    const { read } = await importFrom('certbot', source);
    expect(parse(read('certs.yaml')).certs['www.example.test']).toMatchObject({
      webroot: '/srv/www',
      perDomain: { 'example.test': { webroot: '/srv/apex' } },
    });
  });

  test('None is no value, and what needs a person is listed', async () => {
    const source = withAuthenticator(
      'preferred_chain = None\nallow_subset_of_names = False\ninstaller = nginx\nnovel_option = 1',
    );
    const file = join(source, 'renewal/www.example.test.conf');
    fs.writeFileSync(file, `renew_before_expiry = 3 weeks\n${fs.readFileSync(file)}`);
    const { read, stdout } = await importFrom('certbot', source);
    const cert = parse(read('certs.yaml')).certs['www.example.test'];
    expect([cert.preferredChain, cert.validMinDays]).toEqual([undefined, 21]);
    expect(stdout).toMatch(/installer: point that server[^]*novel_option: certkeep has no such/);
    expect(stdout).not.toContain('allow_subset_of_names');
  });

  test("a deploy hook finds the files under certbot's names", async () => {
    const proxy = join(tempDir(), 'proxy.pem');
    const hook = `cd "$RENEWED_LINEAGE"; cat fullchain.pem privkey.pem > ${proxy}; basename "$PWD" > ${proxy}.name`;
    const { run, read } = await importFrom(
      'certbot',
      withAuthenticator(`renew_hook = '''${hook}'''`),
    );
    expect(await run('issue', '--force')).toMatchObject({ status: 0 });
    const live = ['fullchain', 'key'].map((file) => read(`state/www.example.test/${file}.pem`));
    expect(fs.readFileSync(proxy, 'utf8')).toBe(live.join(''));
    expect(fs.readFileSync(`${proxy}.name`, 'utf8')).toBe('www.example.test\n');
  });

  test('a standalone lineage whose hooks stop and start nginx renews, and nginx is up again', async () => {
    const { path } = findProgram('nginx');
    const home = tempDir();
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
    fs.writeFileSync(
      join(home, 'nginx.conf'),
      `pid nginx.pid; events {} http { access_log off;
        ${temporary.map((kind) => `${kind}_temp_path ${home}/${kind};`).join(' ')}
        server { listen 127.0.0.1:${pebble.httpPort}; return 200 "nginx"; } }`,
    );
    const start = `${path} -p ${home} -e error.log -c nginx.conf`;
    const up = `${start}; until test -s ${home}/nginx.pid; do sleep 0.05; done`;
    const down = `${start} -s stop; while test -e ${home}/nginx.pid; do sleep 0.05; done`;
    const shell = (script) => promisify(execFile)('sh', ['-ec', script]);
    const pid = () => fs.readFileSync(join(home, 'nginx.pid'), 'utf8');
    await shell(up);
    onTestFinished(() => shell(down));
    const before = pid();

    const source = withAuthenticator(`pre_hook = ${down}\npost_hook = ${up}`);
    const { run, read } = await importFrom('certbot', source);
    expect(await run('issue')).toMatchObject({ status: 0 });
    expect(pid()).toBe(before);
    const imported = read('state/www.example.test/fullchain.pem');
    expect(await run('issue', '--force')).toMatchObject({ status: 0 });
    expect(read('state/www.example.test/fullchain.pem')).not.toBe(imported);
    expect(pid()).not.toBe(before);
    expect(await (await fetch(`http://127.0.0.1:${pebble.httpPort}/`)).text()).toBe('nginx');
  });

  test('the hooks of renewal-hooks/ and cli.ini are carried, and the rest of them listed', async () => {
    const source = withAuthenticator(
      'pre_hook = None\nrenew_hook = None\nallow_subset_of_names = True',
    );
    const log = join(tempDir(), 'log');
    fs.mkdirSync(join(source, 'renewal-hooks/deploy'), { recursive: true });
    const script = `#!/bin/sh\ntest -s "$RENEWED_LINEAGE/privkey.pem" && echo deploy >> ${log}\n`;
    fs.writeFileSync(join(source, 'renewal-hooks/deploy/a b.sh'), script, { mode: 0o755 });
    fs.writeFileSync(join(source, 'renewal-hooks/deploy/notes'), '');
    fs.writeFileSync(
      join(source, 'cli.ini'),
      `post-hook = echo post >> ${log}\nmax-log-backups = 0\n`,
    );
    const { run, stdout, read } = await importFrom('certbot', source);
    expect(stdout).toMatch(/cli.ini: max_log_backups[^]*deploy\/notes/);
    expect(read('certs.yaml')).toContain('allowSubsetOfNames: true');
    expect(await run('issue')).toMatchObject({ status: 0 });
    expect(fs.readFileSync(log, 'utf8')).toBe('deploy\npost\n');
  });

  test('cli.ini is read in each of its spellings, and a flag in any letter case', async () => {
    const source = withAuthenticator('pre_hook = None\nreuse_key = true\nautorenew = true');
    const lines = [
      '; pre-hook = commented-out',
      '--pre-hook stop A=1 ; why',
      'post-hook: "start a#b"  # why',
      'deploy-hook = echo ${#PWD}',
      'no-directory-hooks',
    ];
    fs.mkdirSync(join(source, 'renewal-hooks/pre'), { recursive: true });
    fs.writeFileSync(join(source, 'renewal-hooks/pre/off'), '', { mode: 0o755 });
    fs.writeFileSync(join(source, 'cli.ini'), lines.join('\n'));
    const { read, stdout } = await importFrom('certbot', source);
    expect(parse(read('certs.yaml')).certs['www.example.test']).toMatchObject({
      reuseKey: true,
      preOrder: expect.stringMatching(/^\W*stop A=1\W*$/),
      postOrder: expect.stringMatching(/^\W*start a#b\W*$/),
      postRun: expect.stringContaining('echo ${#PWD}'),
    });
    expect(stdout).toContain('renewal-hooks/pre/off: certbot did not run it');
    expect(stdout).not.toContain('autorenew');
  });

  test("--keep-paths keeps certbot's live files up to date, and leaves its archive alone", async () => {
    const source = withAuthenticator('');
    const archive = filesIn(join(source, 'archive'));
    const { run, read } = await importFrom('certbot', source, '--keep-paths');
    expect(await run('issue', '--force')).toMatchObject({ status: 0 });
    const old = (file) => fs.readFileSync(join(source, 'live/www.example.test', file), 'utf8');
    expect(old('privkey.pem') + old('cert.pem') + old('chain.pem')).toBe(
      read('state/www.example.test/full.pem'),
    );
    expect(old('fullchain.pem')).toBe(read('state/www.example.test/fullchain.pem'));
    expect(fs.statSync(join(source, 'live/www.example.test/privkey.pem')).mode & 0o777).toBe(0o600);
    expect(filesIn(join(source, 'archive'))).toEqual(archive);
  });

  test("a DNS plug-in's propagation time is carried, and its unknown settings listed", async () => {
    const ini = join(tempDir(), 'dns.ini');
    fs.writeFileSync(
      ini,
      'dns_rfc2136_server = 127.0.0.1\ndns_rfc2136_sign_query = true\nMARKED==\n',
    );
    const lines = `authenticator = dns-rfc2136\ndns_rfc2136_credentials = ${ini}\ndns_rfc2136_propagation_seconds = 300`;
    const { read, stdout } = await importFrom('certbot', withAuthenticator(lines));
    expect(parse(read('certs.yaml')).certs['www.example.test'].dnsPropagationWait).toBe(300);
    expect(stdout).toContain('dns_rfc2136_sign_query');
    expect(stdout).not.toContain('MARKED');
  });

  test('rfc2136 credentials that name no server are not carried', async () => {
    const ini = join(tempDir(), 'dns.ini');
    fs.writeFileSync(ini, '');
    const lines = `authenticator = dns-rfc2136\ndns_rfc2136_credentials = ${ini}`;
    const { stdout } = await importFrom('certbot', withAuthenticator(lines), '--webroot', 'w');
    expect(stdout).toContain(`${ini} has no dns_rfc2136_server`);
  });

  test('hooks that stop and start a service have it reloaded, and the units are said not to know this config', async () => {
    const hooks = 'pre_hook = systemctl stop nginx\npost_hook = systemctl start nginx';
    const { read, stdout, cwd } = await importFrom('certbot', withAuthenticator(hooks));
    expect(parse(read('certs.yaml')).certs['www.example.test']).toMatchObject({
      preOrder: 'systemctl stop nginx',
      postOrder: 'systemctl start nginx',
      reloadServices: ['nginx'],
    });
    expect(stdout).toContain(`-c ${join(cwd, 'certs.yaml')} daemon`);
  });

  test('a refused flag is explained without the line of a file that was never written', async () => {
    const { status, stderr } = await importFrom('certbot', certbotDir, '--dns-provider', 'nosuch');
    expect([status, stderr]).toEqual([2, expect.stringContaining('is left out: dnsProvider: ')]);
  });

  test("a provider module's path is relative to where it was typed", async () => {
    const cwd = tempDir();
    const flags = ['-c', 'etc/certs.yaml', '--state-dir', 'state', '--dns-provider', 'mine.mjs'];
    await certkeep(['import', 'certbot', certbotDir, ...flags], { cwd });
    expect(fs.readFileSync(join(cwd, 'etc/certs.yaml'), 'utf8')).toContain(join(cwd, 'mine.mjs'));
  });

  test('rfc2136 credentials are converted, and work', async () => {
    const ini = join(tempDir(), 'dns.ini');
    const values = { server: '127.0.0.1', port: bind.port, ...bind.key };
    const lines = Object.entries(values).map(([key, value]) => `dns_rfc2136_${key} = ${value}`);
    fs.writeFileSync(ini, lines.join('\n'));
    const source = withAuthenticator(
      `authenticator = dns-rfc2136\ndns_rfc2136_credentials = ${ini}`,
    );
    const { run, edit, cwd } = await importFrom('certbot', source);
    expect(fs.statSync(join(cwd, 'www.example.test.env')).mode & 0o777).toBe(0o400);
    const servers = `dnsResolver: ${bind.address}\n  dnsPropagationServers: ${bind.address}`;
    edit((text) => text.replace('defaults:', `defaults:\n  ${servers}`));
    expect(await run('issue', '--force')).toMatchObject({ status: 0 });
  });

  test('an authenticator with no equal asks for a flag, and nothing is written', async () => {
    const { status, stderr, cwd } = await importFrom(
      'certbot',
      withAuthenticator('authenticator = nginx'),
    );
    expect([status, fs.readdirSync(cwd)]).toEqual([2, []]);
    expect(stderr).toContain('--webroot or --dns-provider');
  });
});

describe('lego', () => {
  const accountUrl = () => jsonNamed(legoDir, 'account.json').registration.uri;

  test('version 4 state causes no order, and renews on its account', async () => {
    const imported = await importFrom(
      'lego',
      legoDir,
      '--webroot',
      'w',
      '--server',
      relay.directoryUrl,
    );
    expect(imported.status).toBe(0);
    imported.edit(listening);
    await expectNoOrderThenRenewalOn(accountUrl(), imported);
  });

  test("--keep-paths keeps lego's files up to date", async () => {
    const source = tempDir();
    fs.cpSync(legoDir, source, { recursive: true });
    const flags = ['--webroot', 'w', '--server', relay.directoryUrl, '--keep-paths'];
    const { run, read, edit } = await importFrom('lego', source, ...flags);
    edit(listening);
    expect(await run('issue', '--force')).toMatchObject({ status: 0 });
    const old = (ending) =>
      fs.readFileSync(join(source, `certificates/lego.example.test.${ending}`), 'utf8');
    expect(old('key') + old('crt')).toBe(read('state/lego.example.test/full.pem'));
  });

  test("a certificate's damaged settings are listed, and its pair is carried", async () => {
    const copy = tempDir();
    fs.cpSync(legoDir, copy, { recursive: true });
    fs.appendFileSync(join(copy, 'certificates/lego.example.test.json'), ',');
    const flags = ['--webroot', 'w', '--server', relay.directoryUrl];
    const { status, stdout } = await importFrom('lego', copy, ...flags);
    expect([status, stdout]).toEqual([0, expect.stringContaining('.json is not valid JSON')]);
  });

  test('a CA that version 4 did not record has to be named', async () => {
    const { status, stderr } = await importFrom('lego', legoDir, '--webroot', 'w');
    expect([status, stderr]).toEqual([2, expect.stringContaining('give --server')]);
  });

  test("version 5's layout is read", async () => {
    const source = tempDir();
    fs.cpSync(legoDir, source, { recursive: true });
    const [keyName] = filesIn(source).find(([name]) => name.includes('/keys/'));
    const folder = join(source, dirname(dirname(keyName)));
    fs.renameSync(join(source, keyName), join(folder, 'b@example.test.key'));
    const account = { id: 'b@example.test', email: 'b@example.test', server: relay.directoryUrl };
    const registration = { status: 'valid', accountURL: accountUrl() };
    fs.writeFileSync(join(folder, 'account.json'), JSON.stringify({ ...account, registration }));
    const imported = await importFrom('lego', source, '--webroot', 'w');
    imported.edit(listening);
    await expectNoOrderThenRenewalOn(accountUrl(), imported);
  });

  test("NixOS's settings and state directory are read", async () => {
    const acme = tempDir();
    const directory = join(acme, 'site');
    fs.cpSync(join(legoDir, 'accounts'), join(acme, '.lego/accounts/0123abcd'), {
      recursive: true,
    });
    fs.cpSync(join(legoDir, 'certificates/lego.example.test.key'), join(directory, 'key.pem'));
    fs.cpSync(
      join(legoDir, 'certificates/lego.example.test.crt'),
      join(directory, 'fullchain.pem'),
    );
    const site = {
      ...{ directory, domain: 'lego.example.test', extraDomainNames: [], keyType: 'ec384' },
      ...{ listenHTTP: `127.0.0.1:${pebble.httpPort}`, webroot: null, dnsProvider: null },
      ...{ dnsPropagationCheck: true, postRun: '', renewInterval: 'daily', s3Bucket: null },
      extraLegoFlags: ['--pem'],
    };
    const defaults = { email: 'b@example.test', server: relay.directoryUrl };
    const json = join(tempDir(), 'acme.json');
    fs.writeFileSync(json, JSON.stringify({ acceptTerms: true, defaults, certs: { site } }));
    const imported = await importFrom('nixos', json, '--keep-paths');
    expect(imported.stdout).toContain('site: extraLegoFlags');
    expect(imported.stdout).toContain('renewInterval');
    await expectNoOrderThenRenewalOn(accountUrl(), imported);
    expect(fs.readFileSync(join(directory, 'full.pem'), 'utf8')).toBe(
      imported.read('state/site/full.pem'),
    );
  });
});

test.each([
  ['gone.json', 'no such file'],
  ['.', 'is a directory'],
])('the NixOS source %s is refused with its cause', async (source, cause) => {
  const { status, stderr } = await importFrom('nixos', source);
  expect([status, stderr]).toEqual([2, expect.stringContaining(cause)]);
});

describe("certbot's files", () => {
  test('any value that is written in quotes is read back', () => {
    const value = fc.string().filter((text) => !text.includes('"'));
    const property = fc.property(fc.array(value, { minLength: 1 }), (lines) => {
      const quote = lines.length > 1 ? '"""' : '"';
      const text = ['x', ...lines].join(lines.length > 1 ? 'x\n' : '');
      expect(parseIni(`[a]\r\nk = ${quote}${text}${quote}\nz = 1 # c`).get('a')).toEqual(
        new Map(Object.entries({ k: text, z: '1' })),
      );
    });
    fc.assert(property, { seed: 1 });
  });

  test('any text is read to its end', () => {
    const piece = fc.constantFrom('"""', "'", '[', ']', '=', '#', '\n', 'a', ' ');
    const property = fc.property(fc.array(piece, { maxLength: 60 }), (pieces) => {
      expect(parseIni(pieces.join('')).has('')).toBe(true);
    });
    fc.assert(property, { seed: 1, numRuns: 1000 });
  });
});
