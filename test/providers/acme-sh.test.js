// The bridge to acme.sh, with hooks written for the test. powerdns.test.js runs two real ones.
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { acmeShHome } from '../../pebble/newer.js';
import { legoTwins } from '../../providers/acme-sh/names.js';
import { openProviders } from '../../src/challenges/providers.js';
import { parseProvider } from '../../src/config/values.js';
import { silentLogger } from '../../src/system/context.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';
import { acmeShWith, hasAcmeSh } from './acme-sh.js';
import { credentialsFrom, environmentFile, failureOf, newRecord } from './fixtures.js';
import { open, signal, writeTemporary } from './fixtures.js';

const INFO = `dns_own_info='A host
Options:
 OWN_Token API token
OptionsAlt:
 OWN_User The user. Optional.
'`;
const TOKEN = "marked-secret $(x) 'y";

afterEach(() => vi.unstubAllEnvs());

function install(add, rm = ':') {
  return acmeShWith([], {
    dns_own: `${INFO}\ndns_own_add() {\n${add}\n}\ndns_own_rm() {\n${rm}\n}\n`,
  });
}

/** Each call stands for another process. */
async function openOwn(home, { stateDir = tempDir(), variables } = {}) {
  const files = { OWN_Token_FILE: writeTemporary('token', TOKEN) };
  const credentials = await credentialsFrom({ ACME_SH_HOME: home, ...variables }, files);
  return openProviders().get('acme.sh:dns_own', credentials, silentLogger, stateDir);
}

describe.skipIf(!hasAcmeSh)('a hook', () => {
  test('gets its variables, the record and no input, and no more of the environment', async () => {
    vi.stubEnv('STRAY_SECRET', 'stray');
    vi.stubEnv('OWN_User', 'listed');
    const OUT = join(tempDir(), 'out');
    const home = install(
      'printf "%s|" "$@" "$OWN_Token" "$OWN_User" "$STRAY_SECRET" "$(cat)" >"$OUT"',
    );
    const record = newRecord();
    await (await openOwn(home, { variables: { OUT } })).add([record], signal);
    expect(fs.readFileSync(OUT, 'utf8')).toBe(`${record.name}|${record.value}|${TOKEN}|listed|||`);
  });

  test('finds what it saved in a later process, while supplied secrets are saved nowhere', async () => {
    const home = install(
      `_saveaccountconf_mutable OWN_Token "$OWN_Token"; _saveaccountconf OWN_Token "$OWN_Token" 1
       _savedomainconf Header "Bearer $OWN_Token"; echo "$OWN_Token" >"$(_mktemp)"
       _savedomainconf Id "it's 42"; _saveaccountconf_mutable Session "a b" 1`,
      `[ "$(_readdomainconf Id)|$(_readaccountconf_mutable Session)" = "it's 42|a b" ] &&
       [ "$(_readaccountconf_mutable OWN_Token)" = "$OWN_Token" ]`,
    );
    const [stateDir, record] = [tempDir(), newRecord()];
    const reopen = () => openOwn(home, { stateDir });
    await (await reopen()).add([record], signal);
    await (await reopen()).remove([record], signal);
    const root = join(stateDir, '.certkeep/acme.sh');
    const paths = fs.readdirSync(root, { recursive: true }).map((name) => join(root, name));
    expect(paths.filter((path) => fs.statSync(path).mode & 0o077)).toEqual([]);
    const texts = paths
      .filter((path) => fs.statSync(path).isFile())
      .map((path) => fs.readFileSync(path));
    expect(texts.join()).toContain('Id=');
    expect(texts.join()).not.toMatch(/marked-secret|OWN_Token/);
  });

  test('is never run twice at once on one set of credentials', async () => {
    const home = install('mkdir "$BUSY" && sleep 0.1 && rmdir "$BUSY"');
    const [stateDir, BUSY] = [tempDir(), join(tempDir(), 'busy')];
    const reopen = () => openOwn(home, { stateDir, variables: { BUSY } });
    const [one, two] = [await reopen(), await reopen()];
    const calls = [one, two, one, two].map((provider) => provider.add([newRecord()], signal));
    await expect(Promise.all(calls)).resolves.toHaveLength(4);
  });

  test('that fails is quoted without its secret, beside its list of variables', async () => {
    const provider = await openOwn(install('_err "invalid domain for $OWN_Token"; return 1'));
    const { text } = await failureOf(provider.add([newRecord()], signal));
    expect(text).toMatch(/invalid domain for \*\*\*\nA refused token/);
    expect(text).toContain('takes OWN_Token (API token); or OWN_User (The user. Optional)');
  });

  test('that hangs is ended', async () => {
    const provider = await openOwn(install('sleep 600'), { variables: { ACME_SH_TIMEOUT: '0.5' } });
    const { code, text } = await failureOf(provider.add([newRecord()], signal));
    expect([code, text]).toEqual([
      'program-timeout',
      expect.stringMatching(/^dns_own_add did not/),
    ]);
  });

  test.each(['dnsapi/dns_own.sh', 'dnsapi', 'acme.sh', '.'])(
    'is refused once others can write to %s',
    async (path) => {
      const home = install(':');
      const provider = await openOwn(home);
      fs.chmodSync(join(home, path), 0o775);
      expect((await failureOf(provider.add([newRecord()], signal))).code).toBe('acme-sh-unsafe');
      expect((await failureOf(openOwn(home))).text).toContain(`${join(home, path)} is writable`);
    },
  );

  test('is refused if it is a link into a directory that others can write to', async () => {
    const [home, target] = [acmeShWith([]), writeTemporary('hook', '')];
    fs.symlinkSync(target, join(home, 'dns_own.sh'));
    fs.chmodSync(dirname(target), 0o777);
    expect((await failureOf(openOwn(home))).code).toBe('acme-sh-unsafe');
  });

  test.runIf(process.getuid() === 0)('is refused if it belongs to another user', async () => {
    const home = install(':');
    fs.chownSync(join(home, 'dnsapi/dns_own.sh'), 12345, 0);
    expect((await failureOf(openOwn(home))).text).toContain('belongs to user 12345');
  });

  test("for Duck DNS counts the names below a domain as that domain's one value", async () => {
    const variables = { ACME_SH_HOME: acmeShWith([], { dns_duckdns: '' }) };
    const provider = await open('acme.sh:dns_duckdns', variables);
    expect(provider.maxValuesPerName).toBe(1);
    expect(provider.storedAt('_acme-challenge.a.mine.duckdns.org')).toBe('mine.duckdns.org');
  });

  test('that is not there, or has no acme.sh, is named', async () => {
    expect((await failureOf(openOwn(acmeShWith([])))).text).toContain('has no hook dns_own');
    expect((await failureOf(openOwn(tempDir()))).text).toContain('found no acme.sh in');
  });

  test('with Windows line ends is named as such', async () => {
    const home = acmeShWith([], { dns_own: `${INFO}\n`.replaceAll('\n', '\r\n') });
    expect((await failureOf(openOwn(home))).text).toContain('dns_own.sh has Windows line ends');
  });

  test('has its variables shown by check, which neither sources it nor writes', async () => {
    const directory = tempDir();
    const home = acmeShWith([], { dns_own: `${INFO}\ntouch ${directory}/sourced` });
    const cert = {
      dnsProvider: 'acme.sh:dns_own',
      environmentFile: environmentFile({ ACME_SH_HOME: home }),
    };
    const defaults = { server: 'https://127.0.0.1:1/dir' };
    const config = writeConfig(directory, {
      acceptTerms: true,
      defaults,
      certs: { 'a.test': cert },
    });
    const { status, stderr } = await certkeep(['-c', config, 'check']);
    expect([status, stderr]).toEqual([0, expect.stringContaining('takes OWN_Token (API token)')]);
    expect(stderr).toContain('none of the variables of dns_own is set');
    expect(fs.readdirSync(directory)).toEqual(['certs.yaml']);
  });
});

test.each([
  ['godaddy', 'use acme.sh:dns_gd,'],
  ['namecheap', 'use acme.sh:dns_namecheap,'],
  ['alwaysdata', 'use acme.sh:dns_ad,'],
  ['corenetworks', 'use acme.sh:dns_cn,'],
  ['azure', 'the nearest is "azuredns"'],
  ['gandi', 'the nearest is "gandiv5"'],
  ['hetznre', 'the nearest is "hetzner"'],
  ['otc', 'is not built in: use one of'],
  ['google', 'is not built in: use one of'],
  ['dns_cf', 'use acme.sh:dns_cf,'],
  ['acme.sh:cf', 'must name a hook'],
  ['acme.sh:dns_../../x', 'must name a hook'],
])('dnsProvider: %s is answered with "%s"', (name, advice) => {
  expect(() => parseProvider(name)).toThrow(advice);
});

test.skipIf(!hasAcmeSh)(
  "each hook that is suggested for one of lego's providers exists",
  (context) => {
    const [, version] = /^VER=(.*)/m.exec(fs.readFileSync(join(acmeShHome(), 'acme.sh'), 'utf8'));
    context.skip(version !== '3.1.5', 'the list is that of acme.sh 3.1.5');
    const files = fs.readdirSync(join(acmeShHome(), 'dnsapi'));
    expect([...legoTwins().values()].filter((hook) => !files.includes(`${hook}.sh`))).toEqual([]);
  },
);
