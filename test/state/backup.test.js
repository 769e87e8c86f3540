import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { backUp, restore } from '../../src/reconcile/backup.js';
import { newAgeKey } from '../config/support.js';
import { createSite, dnsChallenge, useServers } from '../e2e/site.js';
import { context } from '../live/support.js';
import { limited } from '../reconcile/cas.js';
import { createHost, NAME } from '../reconcile/support.js';
import { certkeep, tempDir } from '../support/cli.js';

const servers = useServers();
const { identity, recipient } = await newAgeKey();
const shell = (script, cwd) => String(execFileSync('sh', ['-ec', script], { cwd, stdio: 'pipe' }));

function newFiles() {
  const directory = tempDir();
  const [file, identityFile] = ['certs.age', 'key.txt'].map((name) => join(directory, name));
  fs.writeFileSync(identityFile, `# public key: ${recipient}\r\n${identity}\r\n`);
  return { directory, file, identityFile, recipients: [recipient] };
}

test('a new host gets accounts, pairs and the local CA back, orders nothing, and runs its hooks', async () => {
  const local = { server: 'selfsigned', serverCaFile: null };
  const certs = { [NAME]: { reloadServices: ['web'] }, 'local.test': local };
  const old = await createSite(servers, { ...certs, 'dropped.test': local });
  await old.issue();
  old.configure(certs);
  const { file, identityFile, directory } = newFiles();
  const written = await old.run(['backup', file, '--recipient', recipient, '--json']);
  expect(JSON.parse(written.stdout).certs).toEqual(['dropped.test', 'local.test', NAME]);
  expect(fs.readFileSync(file, 'latin1')).not.toContain('PRIVATE KEY');
  expect(shell(`age -d -i key.txt certs.age | tar xO ${NAME}/key.pem`, directory)).toBe(
    old.read(NAME, 'key.pem'),
  );

  const next = await createSite(servers, certs, { serve: false });
  servers.relay.reset();
  const restored = await next.run(['restore', file, '--identity', identityFile]);
  expect([restored.status, restored.stderr, servers.relay.requests]).toEqual([0, '', []]);
  await next.issue();
  for (const name of ['dropped.test', 'local.test', NAME]) {
    expect(next.read(name, 'full.pem')).toBe(old.read(name, 'full.pem'));
  }
  expect(next.read('selfsigned-root.pem')).toBe(old.read('selfsigned-root.pem'));
  expect([next.reloads(), servers.relay.count('newOrder')]).toEqual([['web'], 0]);
  next.configure({ [NAME]: { webroot: old.webroot } });
  await next.issue(['--force', NAME]);
  expect(servers.relay.count('newAccount')).toBe(0);
});

async function backedUp() {
  const [host, files] = [createHost(), newFiles()];
  const opened = await host.open({ [NAME]: {} });
  await opened.run();
  await backUp(opened.config, files, context);
  const putBack = async (config = opened.config) => (await restore(config, files, context))[0];
  return { host, files, putBack, ...opened };
}

test('a newer pair stays, and an older one is replaced', async () => {
  const { host, files, config, run, putBack } = await backedUp();
  shell('cp -a state older', host.path());
  host.now += 60_000;
  await run({ force: true });
  const newer = host.live('full.pem');
  expect([(await putBack()).action, host.live('full.pem')]).toEqual(['kept', newer]);

  await backUp(config, files, context);
  shell('rm -r state; mv older state', host.path());
  expect([(await putBack()).action, host.live('full.pem')]).toEqual(['restored', newer]);
  expect((await run()).action).toBe('none');
});

test('a key that this host knows to be compromised is not restored', async () => {
  const { host, engine, config, putBack } = await backedUp();
  await engine.revoke(config.certs[0], 'keyCompromise');
  fs.rmSync(host.path('state', NAME), { recursive: true });
  expect((await putBack()).action).toBe('kept');
  expect(fs.existsSync(host.path('state', NAME))).toBe(false);
});

describe('what a backup knows', () => {
  const refuse = (what, reply) => servers.relay.intercept(({ kind }) => kind === what && reply);
  function open(host, name = NAME) {
    const { directoryUrl: server, caFile: serverCaFile } = servers.relay;
    return host.open({ [name]: { server, serverCaFile, ...dnsChallenge(servers.bind) } });
  }

  test('of a leak keeps that key out of service, and its revocation pending', async () => {
    const [host, twin, blank, files] = [createHost(), createHost(), createHost(), newFiles()];
    const { run, engine, config } = await open(host);
    const { serial } = (await run()).status;
    const key = host.live('key.pem');
    shell(`cp -a state ${twin.path('state')}`, host.path());
    const allow = refuse('revokeCert', problem(403, 'unauthorized', 'not today'));
    await engine.revoke(config.certs[0], 'keyCompromise');
    await backUp(config, files, context);
    allow();

    for (const [other, state] of [
      [twin, 'revoked'],
      [blank, 'missing'],
    ]) {
      const opened = await open(other);
      await restore(opened.config, files, context);
      expect(await opened.status()).toMatchObject({ state, pendingRevocations: [serial] });
      expect((await opened.run()).status).toMatchObject({ state: 'valid', pendingRevocations: [] });
      expect(other.live('key.pem')).not.toBe(key);
    }
    expect((await servers.pebble.certStatus(serial)).Status).toBe('Revoked');
  });

  test("of an account's limit binds the new host", async () => {
    const files = newFiles();
    const { run, config } = await open(createHost());
    refuse('newOrder', limited('too many new orders', 'new-orders-per-account', 7200));
    await run();
    await backUp(config, files, context);
    const next = await open(createHost(), 'other.example.test');
    await restore(next.config, files, context);
    await restore(next.config, files, context);
    expect((await next.run()).status.holds).toMatchObject([{ scope: 'account' }]);
    expect(servers.relay.count('newOrder')).toBe(1);
  });
});

test("another local CA is kept, and the warning says how to get the backup's", async () => {
  const { files } = await backedUp();
  const other = createHost();
  await (await other.open({ [NAME]: {} })).run();
  const record = fs.readFileSync(other.record('local-ca', 'selfsigned'), 'utf8');
  const args = ['restore', files.file, '--identity', files.identityFile];
  expect((await certkeep(args, { cwd: other.path() })).stderr).toContain('move that file away');
  expect(fs.readFileSync(other.record('local-ca', 'selfsigned'), 'utf8')).toBe(record);
});

test('each backup that is taken during renewals holds a pair and the record that goes with it', async () => {
  const { host, config, run } = await backedUp();
  let renewing = true;
  const renewals = (async () => {
    for (let round = 0; round < 8; round++) await run({ force: true });
    renewing = false;
  })();
  const taken = [];
  while (renewing) {
    taken.push(newFiles());
    await backUp(config, taken.at(-1), context);
  }
  await renewals;
  for (const files of taken.filter((_, index) => index % Math.ceil(taken.length / 12) === 0)) {
    const next = createHost();
    const opened = await next.open({ [NAME]: {} });
    await restore(opened.config, files, context);
    const { issued } = JSON.parse(fs.readFileSync(next.record('certs')));
    expect(issued.at).toBe(host.now);
    expect((await opened.run()).action).toBe('none');
  }
});

describe('refusals', () => {
  const manifest = (format) => `echo '{"format":${format}}' > certkeep-backup.json`;
  const seal = (names) => `tar cP certkeep-backup.json ${names} | age -r ${recipient} > certs.age`;

  test.each([
    [
      'a path that climbs out',
      `${manifest(1)}; echo x > key.pem; ${seal("--transform 's,^key,../key,' key.pem")}`,
      'bad-backup',
    ],
    ['an absolute path', `${manifest(1)}; ${seal('"$PWD/key.txt"')}`, 'bad-backup'],
    ['a link', `${manifest(1)}; mkdir a; ln -s /etc a/key.pem; ${seal('a/key.pem')}`, 'bad-backup'],
    [
      'a key with no certificate',
      `${manifest(1)}; mkdir a; echo x > a/key.pem; ${seal('a/key.pem')}`,
      'bad-backup',
    ],
    ['a newer format', `${manifest(2)}; ${seal('')}`, 'state-too-new'],
    ['something that is no archive', `echo hello | age -r ${recipient} > certs.age`, 'bad-backup'],
    ['a file that is not encrypted', 'echo hello > certs.age', 'bad-backup'],
    ['a file that is cut short', 'truncate -s -20 certs.age', 'bad-backup'],
    ['the wrong identity', 'rm key.txt; age-keygen -o key.txt', 'backup-sealed'],
  ])('restore refuses %s, and writes nothing', async (_, make, code) => {
    const { files, putBack } = await backedUp();
    shell(make, files.directory);
    const next = createHost();
    await expect(putBack((await next.open({ [NAME]: {} })).config)).rejects.toMatchObject({ code });
    expect(fs.readdirSync(next.path())).toEqual(['certs.yaml']);
  });

  test('backup replaces neither another file, nor a backup with an empty one', async () => {
    const { files, config } = await backedUp();
    const before = fs.readFileSync(files.file);
    const empty = (await createHost().open({ [NAME]: {} })).config;
    await expect(backUp(empty, files, context)).rejects.toMatchObject({
      code: 'nothing-to-back-up',
    });
    const overKey = { ...files, file: files.identityFile };
    await expect(backUp(config, overKey, context)).rejects.toMatchObject({ code: 'bad-usage' });
    expect(fs.readFileSync(files.file)).toEqual(before);
  });

  test('a host that has lost its pairs does not replace the backup that has them', async () => {
    const { host, files, config } = await backedUp();
    const before = fs.readFileSync(files.file);
    fs.rmSync(host.path('state', NAME), { recursive: true });
    await expect(backUp(config, files, context)).rejects.toMatchObject({
      code: 'nothing-to-back-up',
    });
    expect(fs.readFileSync(files.file)).toEqual(before);
    expect(await backUp(config, newFiles(), context)).toEqual([]);
  });

  test('a secret key given as the recipient is refused, and not shown', async () => {
    const { host, files } = await backedUp();
    const result = await certkeep(['backup', files.file, '--recipient', identity], {
      cwd: host.path(),
    });
    expect(result.status).toBe(2);
    expect(result.stderr).not.toContain(identity);
  });
});
