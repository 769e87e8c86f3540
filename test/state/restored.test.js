// State directories that were copied, cut down or put back by something other than certkeep.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { problem } from '../../pebble/servers.js';
import { createHost as createDaemonHost } from '../daemon/support.js';
import { createSite, useServers } from '../e2e/site.js';
import { diskError, watchChanges } from '../faults/disk.js';
import { createHost, NAME } from '../reconcile/support.js';
import { eventually } from '../support/cli.js';

const servers = useServers();
const shell = (script, cwd) => execFileSync('sh', ['-ec', script], { cwd, stdio: 'pipe' });
const KEY = /-----BEGIN PRIVATE KEY-----[^-]+/g;

function keysUnder(directory) {
  const files = fs.readdirSync(directory, { recursive: true }).map((name) => join(directory, name));
  const texts = files
    .filter((path) => fs.lstatSync(path).isFile())
    .map((path) => fs.readFileSync(path, 'utf8'));
  return new Set(texts.flatMap((text) => text.replaceAll('\\n', '\n').match(KEY) ?? []));
}

test.each([
  ['cp -r', 'cp -r old state'],
  ['cp -rL', 'cp -rL old state'],
  ['rsync -r', 'rsync -r old/ state'],
  ['rsync -a', 'rsync -a old/ state'],
  ['tar', 'mkdir state; tar -C old -c . | tar -C state -x'],
  ['zip', '(cd old; zip -qr ../old.zip .); unzip -q old.zip -d state'],
])('after a copy by %s, with the CA down, the real pair is served', async (_, copy) => {
  const site = await createSite(servers, { [NAME]: { reloadServices: ['web'] } });
  await site.issue();
  await site.issue(['--force']);
  const pair = site.read(NAME, 'full.pem');
  const accountKeys = keysUnder(site.path('.certkeep', 'accounts'));
  shell(`mv state old; ${copy}`, site.directory);
  servers.relay.intercept(() => problem(503, 'serverInternal', 'down'));

  expect((await site.run(['placeholders'])).status).toBe(0);
  expect(site.read(NAME, 'key.pem') + site.read(NAME, 'fullchain.pem')).toBe(pair);
  await site.issue();
  expect(site.read(NAME, 'full.pem')).toBe(pair);
  expect(await site.status(NAME)).toMatchObject({ state: 'valid', needsAttention: false });
  expect(keysUnder(site.path('.certkeep', 'accounts'))).toEqual(accountKeys);
  expect(servers.relay.count('newOrder')).toBe(2);
});

async function issuedHost(settings = {}) {
  const host = createHost();
  const opened = await host.open({ [NAME]: { reloadServices: ['web'], ...settings } });
  await opened.run();
  const placeholders = () => opened.engine.placeholders(opened.config.certs);
  const inState = (script) => shell(script, host.path('state'));
  return { host, ...opened, placeholders, inState, pair: host.live('full.pem') };
}

describe('before a placeholder', () => {
  test.each([
    ['every link is gone', 'find . -type l -delete'],
    ['the links and the records are gone', 'find . -type l -delete; rm -r .certkeep/certs'],
    ['.current leads nowhere', `ln -sfn .gen-9 ${NAME}/.current`],
    ['.current leads to the placeholder', `ln -sfn .gen-1 ${NAME}/.current`],
    [
      'key and chain are in different generations',
      `cd ${NAME}; mv .gen-2/key.pem .gen-1; rm .gen-2/full.pem`,
    ],
  ])('the real pair is linked again when %s', async (_, damage) => {
    const { host, run, inState, pair } = await issuedHost();
    inState(damage);
    expect(await run()).toMatchObject({ action: 'deployed', status: { state: 'valid' } });
    expect(host.live('full.pem')).toBe(pair);
    expect(host.lines('calls')).toEqual(['web', 'web']);
  });

  test('placeholders links the real pair again when every link is gone', async () => {
    const { host, placeholders, inState, pair } = await issuedHost();
    inState('find . -type l -delete');
    expect(await placeholders()).toEqual(new Map());
    expect(host.live('full.pem')).toBe(pair);
  });

  test('a pair that waits in a record is used, even if another field is damaged', async () => {
    const { host, placeholders, inState, pair } = await issuedHost();
    const { issued } = JSON.parse(fs.readFileSync(host.record('certs')));
    const staged = {
      issued,
      pair: { keyPem: host.live('key.pem'), fullchainPem: host.live('cert.pem') },
    };
    fs.writeFileSync(host.record('certs'), JSON.stringify({ staged, failure: 7 }));
    inState(`rm -r ${NAME}`);
    await placeholders();
    expect(host.live('full.pem')).toBe(pair);
  });

  test.each([
    ['every link is gone', 'find . -type l -delete'],
    ['.current still leads to it', `rm ${NAME}/*.pem`],
  ])('a compromised key is not brought back when %s', async (_, damage) => {
    const { host, engine, config, placeholders, inState, pair } = await issuedHost();
    await engine.revoke(config.certs[0], 'keyCompromise');
    inState(damage);
    await placeholders();
    expect(host.live('full.pem')).not.toBe(pair);
  });
});

describe('a key is kept', () => {
  test('whose certificate is gone, through any number of placeholders', async () => {
    const { host, inState } = await issuedHost();
    const [key] = host.live('key.pem').match(KEY);
    inState(`cd ${NAME}/.gen-2; rm cert.pem full.pem fullchain.pem`);
    for (const name of ['a', 'b', 'c']) {
      const { engine, config } = await host.open({ [NAME]: { domain: `${name}.test` } });
      await engine.placeholders(config.certs);
    }
    expect(keysUnder(host.path('state', NAME))).toContain(key);
  });

  test('that is newer than a pair which someone put over the links', async () => {
    const { host, run, inState } = await issuedHost();
    const older = [host.live('key.pem'), host.live('fullchain.pem')];
    host.now += 3_600_000;
    await run({ force: true });
    const [newer] = host.live('key.pem').match(KEY);
    inState(`cd ${NAME}; rm key.pem fullchain.pem`);
    ['key.pem', 'fullchain.pem'].forEach((file, i) =>
      fs.writeFileSync(host.path('state', NAME, file), older[i]),
    );
    await run();
    expect(host.live('key.pem')).toBe(older[0]);
    expect(keysUnder(host.path('state', NAME))).toContain(newer);
  });

  test.each(['key', 'pkcs12'])(
    'in a copy of %s, when the state directory is lost',
    async (content) => {
      const host = createHost();
      const copy = host.path('copy');
      const { run, engine, config } = await host.open({
        [NAME]: { copies: [{ path: copy, content }] },
      });
      await run();
      const real = fs.readFileSync(copy);
      fs.rmSync(host.path('state'), { recursive: true });
      await engine.placeholders(config.certs);
      expect(fs.readFileSync(copy)).toEqual(real);
      await run();
      expect(fs.readFileSync(copy)).not.toEqual(real);
    },
  );

  test('that is in a record which is cut off', async () => {
    const { host, run } = await issuedHost();
    const keyPem = '-----BEGIN PRIVATE KEY-----\nMARKED\n';
    fs.writeFileSync(host.record('certs'), JSON.stringify({ order: { keyPem } }).slice(0, -3));
    await run();
    expect([...keysUnder(host.path('state/.certkeep/certs'))].join()).toContain('MARKED');
  });
});

describe('when an older state directory is put back', () => {
  test.each([
    ['by copying', 'rm -r state; cp -a saved state'],
    ['by renaming', 'mv state newer; mv saved state'],
    [
      'without the host record',
      `cd state; rm -r ${NAME} .certkeep/certs; cp -a ../saved/${NAME} .; cp -a ../saved/.certkeep/certs .certkeep`,
    ],
  ])('%s, the next run gives the services their hooks once', async (_, putBack) => {
    const { host, run, pair } = await issuedHost();
    shell('cp -a state saved', host.path());
    await run({ force: true });
    shell(putBack, host.path());
    const later = await host.open();
    expect([(await later.run()).action, (await later.run()).action]).toEqual(['deployed', 'none']);
    expect([host.live('full.pem'), host.lines('calls').length]).toEqual([pair, 3]);
  });

  test('and then the newer one, they get them each time', async () => {
    const { host, run } = await issuedHost();
    shell('cp -a state older', host.path());
    await run({ force: true });
    for (const swap of ['mv state newer; mv older state', 'mv state older; mv newer state']) {
      shell(swap, host.path());
      await run();
    }
    expect(host.lines('calls')).toHaveLength(4);
  });

  test('with the same pair in it, they are left alone', async () => {
    const { host, run } = await issuedHost();
    shell('mv state saved; cp -a saved state', host.path());
    expect((await run()).action).toBe('none');
  });

  test('under a daemon that cannot write outside it, the hooks run', async () => {
    const host = createDaemonHost({});
    const postRun = `cat cert.pem > ${host.path('seen')}`;
    host.configure({ certs: { [NAME]: { server: 'selfsigned', postRun } } });
    const seen = () => fs.readFileSync(host.path('seen'), 'utf8');
    await host.run('issue');
    const older = seen();
    shell('cp -a state saved', host.path());
    await host.run('issue', '--force');
    await host.startDaemon([], { CERTKEEP_RUN_DIR: '/dev/null/none' });
    fs.chmodSync(host.live(NAME, 'key.pem'), 0o600);
    await eventually(() => (fs.statSync(host.live(NAME, 'key.pem')).mode & 0o777) === 0o640);
    shell('rsync -a --checksum --delete saved/ state', host.path());
    await eventually(() => seen() === older);
  });
});

test('the temporary files of a renewal that was killed during a write are gone after the next run', async () => {
  const host = createHost();
  const copies = [{ path: host.path('copy.pem'), content: 'key' }];
  const { run } = await host.open({ [NAME]: { copies } });
  await run();
  const images = [];
  const stop = watchChanges((call, [path]) => {
    if (call !== 'rename' || !path.endsWith('.tmp')) return;
    images.push(`image${images.length}`);
    shell(
      `mkdir ${images.at(-1)}; cp -a state copy.pem $(ls -d .*.tmp 2>/dev/null) ${images.at(-1)}`,
      host.path(),
    );
  });
  await run({ force: true }).finally(stop);
  const temporary = () => String(shell("find . -name '*.tmp' -not -path './image*'", host.path()));
  expect(images.length).toBeGreaterThan(4);
  for (const image of images) {
    shell(`rm -rf state copy.pem; cp -a ${image}/. .`, host.path());
    expect(temporary()).not.toBe('');
    await run();
    expect(temporary(), image).toBe('');
  }
});

test('a write whose temporary file another process removes is made again', async () => {
  const { host, run, pair } = await issuedHost();
  let removed = 0;
  const stop = watchChanges((call, [path]) => {
    if (call === 'rename' && path.endsWith('.tmp') && removed++ === 1) fs.rmSync(path);
  });
  expect((await run({ force: true }).finally(stop)).error).toBeUndefined();
  expect(host.live('full.pem')).not.toBe(pair);
});

// bindfs cannot take links away, so the refusal is injected.
test.each(['a first order', 'a renewal'])(
  '%s is not placed without links, and says why',
  async (kind) => {
    const host = createHost();
    const { run } = await host.open({ [NAME]: {} });
    if (kind === 'a renewal') await run();
    const record = () =>
      fs.existsSync(host.record('certs')) && fs.readFileSync(host.record('certs'), 'utf8');
    const before = record();
    const stop = watchChanges((call) => {
      if (call === 'symlink') throw diskError('ENOTSUP', call);
    });
    const { error } = await run({ force: true }).finally(stop);
    expect(error.code).toBe('file-system-unsuitable');
    expect(error.message).toContain('cannot make symbolic links (ENOTSUP)');
    expect(record()).toBe(before);
  },
);
