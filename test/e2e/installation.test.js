import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Linter } from 'eslint';
import { describe, expect, onTestFinished, test } from 'vitest';
import { useCa } from '../daemon/support.js';
import { environmentFile } from '../providers/fixtures.js';
import { startCloudflare } from '../providers/stand-ins/cloudflare.js';
import { startRoute53 } from '../providers/stand-ins/route53.js';
import { certkeep, CLI, eventually, ROOT, spawnCertkeep } from '../support/cli.js';
import { tempDir, writeConfig } from '../support/cli.js';

const ca = useCa();

/** A copy of the build, with a config and a state directory beside it. */
function install(certs) {
  const cwd = tempDir();
  const path = (...parts) => join(cwd, ...parts);
  cpSync(join(ROOT, 'dist'), path('dist'), { recursive: true });
  const configure = (next) => writeConfig(cwd, { acceptTerms: true, certs: next });
  configure(certs);
  const options = (flags = []) => ({
    cwd,
    command: [process.execPath, ...flags, 'dist/certkeep.cjs'],
  });
  return {
    path,
    configure,
    remove: () => rmSync(path('dist'), { recursive: true }),
    run: (args, flags) => certkeep(args, options(flags)),
    spawn(args) {
      const child = spawnCertkeep(args, options());
      onTestFinished(() => (child.kill('SIGKILL'), child.done));
      return child;
    },
  };
}

/** Holds every request to the CA, from the first until `release` is called. */
function holdCa() {
  const hold = {};
  const released = new Promise((resolve) => (hold.release = resolve));
  hold.reached = new Promise((resolve) => {
    ca.relay.intercept(() => (resolve(), released));
  });
  return hold;
}

describe('when the installed files are deleted', () => {
  function everyKind() {
    const directory = tempDir();
    const passwordFile = join(directory, 'password');
    writeFileSync(passwordFile, 'secret', { mode: 0o600 });
    const store = join(directory, 'store.p12');
    const copies = [{ path: store, content: 'pkcs12', passwordFile }];
    const certs = { 'a.example.test': { ...ca.byHttp, copies }, 'b.example.test': ca.byDns };
    return { certs, store };
  }

  test('a running issue finishes its orders and copies', async () => {
    const { certs, store } = everyKind();
    const host = install(certs);
    const hold = holdCa();
    const child = host.spawn(['issue']);
    await hold.reached;
    host.remove();
    hold.release();
    const { status, stdout, stderr } = await child.done;
    expect(status, stderr).toBe(0);
    expect(stdout.match(/: issued/g)).toHaveLength(2);
    expect(existsSync(store)).toBe(true);
  });

  test.each([
    ['route53', startRoute53],
    ['cloudflare', startCloudflare],
  ])('a daemon still has the SDK of %s', async (dnsProvider, start) => {
    const api = await start(ca.bind);
    onTestFinished(() => api.stop());
    const settings = {
      ...ca.byDns,
      dnsProvider,
      environmentFile: environmentFile(api.credentials),
    };
    const name = `${dnsProvider}.example.test`;
    const host = install({ [name]: settings });
    expect((await host.run(['issue'])).status).toBe(0);
    const chain = () => readFileSync(host.path('state', name, 'fullchain.pem'), 'utf8');
    const before = chain();
    const daemon = host.spawn(['daemon']);
    await eventually(() => /started with/.test(daemon.output.stderr));
    host.remove();
    host.configure({ [name]: { ...settings, keyType: 'ec384' } });
    daemon.kill('SIGHUP');
    await eventually(() => chain() !== before);
    expect(daemon.output.stderr).not.toMatch(/cannot be loaded/);
  });

  test('a daemon that has never ordered still can', async () => {
    const { certs } = everyKind();
    const host = install(certs);
    expect((await host.run(['issue'])).status).toBe(0);
    const daemon = host.spawn(['daemon']);
    await eventually(() => /started with/.test(daemon.output.stderr));
    host.remove();
    const names = Object.keys(certs);
    const chainOf = (name) => readFileSync(host.path('state', name, 'fullchain.pem'), 'utf8');
    const before = names.map(chainOf);
    host.configure(Object.fromEntries(names.map((n) => [n, { ...certs[n], keyType: 'ec384' }])));
    daemon.kill('SIGHUP');
    await eventually(() => names.every((name) => !before.includes(chainOf(name))));
    expect(daemon.output.stderr).not.toMatch(/Cannot find module/);
  });
});

test('a missing bundle fails only the certificates that need it, with a next step', async () => {
  const host = install({ 'a.example.test': ca.byHttp, 'b.example.test': ca.byDns });
  rmSync(host.path('dist/bundles/fastify.cjs'));
  const { status, stdout, stderr } = await host.run(['issue']);
  expect(status).toBe(1);
  expect(stdout).toContain('b.example.test: issued');
  expect(stderr).toMatch(/a\.example\.test: .*cannot be loaded.*\n.*Install certkeep again/);
});

test.each([
  ['rfc2136', []],
  ['route53', ['aws.cjs']],
  ['cloudflare', ['cloudflare.cjs']],
  ['gcloud', ['google.cjs']],
  ['azuredns', ['azure.cjs']],
])('a config with %s reads the bundles %j and no other', async (dnsProvider, expected) => {
  const host = install({ 'a.example.test': { ...ca.byDns, dnsProvider } });
  const report = "process.on('exit', () => console.error(Object.keys(require.cache).join('\\n')));";
  writeFileSync(host.path('report.cjs'), report);
  const { stderr } = await host.run(['status'], ['-r', './report.cjs']);
  expect(stderr).toContain('dist/main.cjs');
  expect(stderr.match(/(?<=dist\/bundles\/).*/g) ?? []).toEqual(expected);
});

test("the library is made of the command's own code", () => {
  const script = `
    const library = await import('./dist/index.js');
    const { default: main } = await import('./dist/main.cjs');
    console.log(library.providerContract === main.library().providerContract);`;
  const args = ['--input-type=module', '-e', script];
  expect(execFileSync(process.execPath, args, { cwd: ROOT, encoding: 'utf8' })).toBe('true\n');
});

describe('the version of Node', () => {
  /** This Node, claiming to be another. With `main.cjs` gone, nothing but the check can run. */
  function runOn(version, args, { withMain = false } = {}) {
    const host = install({});
    if (!withMain) rmSync(host.path('dist/main.cjs'));
    const claim = `Object.defineProperty(process.versions, 'node', { value: '${version}' });`;
    writeFileSync(host.path('claim.cjs'), claim);
    return host.run(args, ['-r', './claim.cjs']);
  }

  test.each(['8.17.0', '18.20.4', '20.9.0', '20.18.3'])('%s is refused', async (version) => {
    const { status, stdout, stderr } = await runOn(version, ['issue']);
    expect({ status, stdout }).toEqual({ status: 2, stdout: '' });
    expect(stderr).toContain(`needs Node 20.19 or newer, and this is Node ${version}`);
    expect(stderr).toContain('https://nodejs.org');
  });

  test('is refused in JSON under --json', async () => {
    const { stderr } = await runOn('18.20.4', ['status', '--json']);
    expect(JSON.parse(stderr)).toMatchObject({ level: 'error', code: 'node-too-old' });
  });

  test.each(['20.19.0', '22.0.0'])('%s is accepted', async (version) => {
    expect((await runOn(version, ['--version'], { withMain: true })).status).toBe(0);
  });

  test('is checked in the syntax of ES5', () => {
    const languageOptions = { ecmaVersion: 5, sourceType: 'script' };
    expect(new Linter().verify(readFileSync(CLI, 'utf8'), { languageOptions })).toEqual([]);
  });
});
