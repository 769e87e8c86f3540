import { execFile } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { serveWebroot } from '../../pebble/lab.js';
import { findProgram, startBind, startPebble, startRelay } from '../../pebble/servers.js';
import { parseConf } from '../../src/setup/import/acme-sh/conf.js';
import { acmeShWith, hasAcmeSh } from '../providers/acme-sh.js';
import { certkeep, tempDir } from '../support/cli.js';

const read = (...path) => fs.readFileSync(join(...path), 'utf8');
const serialOf = (...path) => new X509Certificate(read(...path)).serialNumber;

function filesIn(directory) {
  const entries = fs.readdirSync(directory, { recursive: true, withFileTypes: true });
  return entries
    .filter((entry) => entry.isFile())
    .map((entry) => read(entry.parentPath, entry.name));
}

describe.skipIf(!hasAcmeSh)('a directory that acme.sh wrote', () => {
  let bind, pebble, relay, web, home, out;

  function acmeSh(args, variables) {
    const common = ['--home', home, '--server', relay.directoryUrl, '--ca-bundle', relay.caFile];
    const env = { PATH: process.env.PATH, HOME: home, ...variables };
    return promisify(execFile)('sh', [join(home, 'acme.sh'), ...args, ...common], { env });
  }

  beforeAll(async () => {
    bind = await startBind();
    pebble = await startPebble({ dnsAddress: bind.address });
    relay = await startRelay(pebble);
    [home, out] = [acmeShWith(['dns_nsupdate']), tempDir()];
    web = await serveWebroot(out, pebble.httpPort);
    findProgram('curl');
    const { name, algorithm, secret } = bind.key;
    fs.writeFileSync(
      join(out, 'tsig'),
      `key "${name}" { algorithm ${algorithm}; secret "${secret}"; };`,
    );
    // Without --dnssleep, acme.sh would ask public resolvers.
    await acmeSh(
      ['--issue', '-m', 'a@example.test', '-d', '*.example.test', '-d', 'example.test']
        .concat('--dns', 'dns_nsupdate', '--dnssleep', '1')
        .concat('--pre-hook', `echo "pre $Le_Domain" >> ${out}/log`)
        .concat('--post-hook', `false; echo post >> ${out}/log`)
        .concat('--renew-hook', `cat '${home}/*.example.test_ecc/ca.cer' > ${out}/renewed`),
      {
        NSUPDATE_SERVER: '127.0.0.1',
        NSUPDATE_SERVER_PORT: String(bind.port),
        NSUPDATE_ZONE: 'example.test',
        NSUPDATE_KEY: join(out, 'tsig'),
      },
    );
    await acmeSh(
      ['--issue', '-d', 'www.example.test', '-w', out, '-k', '2048', '--days', '45']
        .concat('--key-file', `${out}/www.key`, '--fullchain-file', `${out}/www.pem`)
        .concat('--reloadcmd', `cat "$CERT_PATH" "$Le_Domain.key" > ${out}/reloaded`),
    );
    fs.chmodSync(join(out, 'www.key'), 0o640);
    fs.appendFileSync(
      join(home, 'account.conf'),
      `\nSAVED_GD_Secret='marked-secret'\nNOTIFY_HOOK='mail'\nX="$(touch ${out}/evaluated)"\n`,
    );
  }, 180_000);

  afterAll(async () => {
    for (const server of [web, relay, pebble, bind]) await server?.stop();
  });

  async function importFrom(source, ...flags) {
    const cwd = tempDir();
    const run = (...args) => certkeep(['-c', join(cwd, 'certs.yaml'), ...args], { cwd });
    const state = join(cwd, 'state');
    const result = await run('import', 'acme.sh', source, '--state-dir', state, ...flags);
    return { ...result, cwd, run, config: () => parse(read(cwd, 'certs.yaml')) };
  }

  test('is only read, and what is not carried over is named without its value', async () => {
    const before = filesIn(home);
    const { status, stdout, stderr, cwd, config } = await importFrom(home);
    expect(status, stderr).toBe(0);
    expect(filesIn(home)).toEqual(before);
    expect(fs.existsSync(join(out, 'evaluated'))).toBe(false);
    for (const word of [
      'SAVED_GD_Secret',
      'NOTIFY_HOOK',
      'Le_RenewalDays',
      'only a shell',
      'post hook',
    ]) {
      expect(stdout).toContain(word);
    }
    expect(stdout + filesIn(cwd).join()).not.toContain('marked-secret');
    expect(config().defaults).toMatchObject({
      server: relay.directoryUrl,
      email: 'a@example.test',
    });
    expect(config().certs).toMatchObject({
      '_.example.test': {
        domain: '*.example.test',
        dnsProvider: 'acme.sh:dns_nsupdate',
        reuseKey: true,
      },
      'www.example.test': { webroot: out, keyType: 'rsa2048' },
    });
    expect(fs.statSync(join(cwd, '_.example.test.env')).mode & 0o777).toBe(0o400);
  });

  test('needs no order, and then renews on its account, with its credentials and hooks', async () => {
    const { cwd, run, config } = await importFrom(home);
    const edited = config();
    edited.defaults.dnsResolver = bind.address;
    fs.writeFileSync(join(cwd, 'certs.yaml'), JSON.stringify(edited));
    fs.writeFileSync(join(out, 'log'), '');
    const [orders, accounts] = [relay.count('newOrder'), relay.count('newAccount')];
    expect(orders).toBe(2);

    const adoption = await run('issue');
    expect(adoption.status, adoption.stderr).toBe(0);
    expect([relay.count('newOrder'), read(out, 'log')]).toEqual([orders, '']);
    const live = join(cwd, 'state/www.example.test');
    const old = serialOf(home, 'www.example.test/fullchain.cer');
    expect(serialOf(live, 'cert.pem')).toBe(old);

    // The CA may still have the old names' authorizations.
    edited.certs['_.example.test'].extraDomainNames.push('*.new.example.test');
    edited.certs['www.example.test'].extraDomainNames = ['new.example.test'];
    fs.writeFileSync(join(cwd, 'certs.yaml'), JSON.stringify(edited));
    const renewal = await run('issue');
    expect(renewal.status, renewal.stderr).toBe(0);
    expect([relay.count('newOrder'), relay.count('newAccount')]).toEqual([orders + 2, accounts]);
    expect(read(out, 'log')).toBe('pre *.example.test\npost\n');
    expect(read(out, 'renewed')).toBe(read(cwd, 'state/_.example.test/chain.pem'));
    expect(serialOf(out, 'www.pem')).not.toBe(old);
    expect(serialOf(out, 'reloaded')).toBe(serialOf(live, 'cert.pem'));
    expect(read(out, 'reloaded').match(/BEGIN [A-Z ]+/g)).toEqual([
      'BEGIN CERTIFICATE',
      'BEGIN PRIVATE KEY',
    ]);
    expect(fs.statSync(join(out, 'www.key')).mode & 0o777).toBe(0o640);
  });

  test("with --keep-paths, renews acme.sh's own files, and runs hooks among them", async () => {
    const copy = join(tempDir(), 'home');
    const old = join(copy, 'www.example.test');
    fs.cpSync(home, copy, { recursive: true, filter: (path) => !path.includes('*') });
    const hook = `pwd > ${copy}/seen; cat ${old}/fullchain.cer >> ${copy}/seen`;
    fs.appendFileSync(join(old, 'www.example.test.conf'), `Le_RenewHook='${hook}'\n`);
    fs.chmodSync(join(old, 'www.example.test.key'), 0o640);
    const before = serialOf(old, 'fullchain.cer');
    const { cwd, run } = await importFrom(copy, '--keep-paths');
    const renewal = await run('regenerate', 'www.example.test');
    expect(renewal.status, renewal.stderr).toBe(0);

    const live = join(cwd, 'state/www.example.test');
    expect(serialOf(old, 'www.example.test.cer')).not.toBe(before);
    expect(read(old, 'www.example.test.key')).toBe(read(live, 'key.pem'));
    expect(read(old, 'ca.cer')).toBe(read(live, 'chain.pem'));
    expect(read(copy, 'seen')).toBe(`${old}\n${read(live, 'fullchain.pem')}`);
    expect(fs.statSync(join(old, 'www.example.test.key')).mode & 0o777).toBe(0o640);
    expect(fs.existsSync(join(cwd, 'state/.acme.sh-files'))).toBe(false);
  });

  test('keeps RSA and ECC twins apart, and lists what it cannot prove or read', async () => {
    const copy = join(tempDir(), 'home');
    fs.cpSync(home, copy, { recursive: true });
    const variant = (folder, lines) => {
      const domain = folder.replace('_ecc', '');
      fs.mkdirSync(join(copy, folder));
      for (const file of fs
        .readdirSync(join(home, 'www.example.test'))
        .filter((f) => f.includes('.'))) {
        const target = join(copy, folder, file.replace('www.example.test', domain));
        fs.copyFileSync(join(home, 'www.example.test', file), target);
      }
      fs.appendFileSync(join(copy, folder, `${domain}.conf`), lines);
    };
    variant('www.example.test_ecc', "Le_Webroot='no'\nLe_HTTPPort='8080'\nLe_DeployHook='ssh,'\n");
    variant('www2.example.test', "Le_Webroot='nginx:'\n");
    variant('lost.example.test', '');
    fs.rmSync(join(copy, 'lost.example.test/lost.example.test.key'));
    const { stdout, config } = await importFrom(copy);
    expect(config().certs['www.example.test_ecc']).toMatchObject({
      domain: 'www.example.test',
      listenHTTP: ':8080',
    });
    expect(stdout).toContain('Le_DeployHook');
    expect(stdout).toContain(`www.example.test_ecc: its copy at ${out}/www.key, because`);
    expect(stdout).toContain('www2.example.test is left out: it needs --webroot');
    expect(stdout).toContain('lost.example.test is left out');
  });
});

test.each([
  ["A='x y'", 'x y'],
  ["A='$(x) `y`'\r", '$(x) `y`'],
  ["A='it's'", "it's"],
  ['export A="x y" # why', 'x y'],
  ["A='x' # why", 'x'],
  ['A=plain', 'plain'],
  [`A='__ACME_BASE64__START_${btoa('two\nlines')}__ACME_BASE64__END_'`, 'two\nlines'],
  ['A="$HOME/x"', undefined],
  ["A='x'; B='y'", undefined],
  ["A='open", undefined],
  ['. other.conf', undefined],
])("reads acme.sh's line %j as %j, or lists it", (line, value) => {
  const left = [];
  expect(parseConf(`# note\n${line}\n`, 'f', left).take('A')).toBe(value);
  expect(left).toEqual(value ? [] : [expect.stringContaining('line 2 of f')]);
});
