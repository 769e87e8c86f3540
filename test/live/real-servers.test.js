import { execFileSync, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { accepts } from '../../pebble/ports.js';
import * as servers from '../../pebble/servers.js';
import { checkSmtpd, startSmtpd, whyNoSmtpd } from '../../pebble/smtpd.js';
import { certkeep, eventually, ROOT, tempDir, writeConfig } from '../support/cli.js';
import { isRoot, modeOf, NOBODY, read } from './support.js';

const NAME = 'www.example.test';
const ALIAS = 'example.test';
let bind, pebble;

beforeAll(async () => {
  bind = await servers.startBind();
  pebble = await servers.startPebble({ dnsAddress: bind.address });
});
afterAll(() => Promise.all([pebble?.stop(), bind?.stop()]));

const stopLater = (server) => (onTestFinished(() => server.stop()), server);
const listener = () => ({ listenHTTP: `127.0.0.1:${pebble.httpPort}` });

/** One certificate, for which `placeholders` has run. */
async function site(initial) {
  const directory = tempDir();
  const cert = {
    server: pebble.directoryUrl,
    serverCaFile: pebble.caFile,
    extraDomainNames: [ALIAS],
  };
  const configure = (more) =>
    writeConfig(directory, { acceptTerms: true, certs: { [NAME]: Object.assign(cert, more) } });
  const config = configure(initial);
  const run = (...args) => certkeep(['-c', config, ...args]);
  async function succeed(...args) {
    const { status, stdout, stderr } = await run(...args);
    expect(status, stderr).toBe(0);
    return stdout;
  }
  await succeed('placeholders');
  return { directory, live: join(directory, 'state', NAME), configure, run, succeed };
}

async function expectTrusted(port, servername) {
  const socket = connect({ host: '127.0.0.1', port, servername, ca: await pebble.rootPem() });
  await once(socket, 'secureConnect');
  expect(socket.authorized).toBe(true);
  socket.destroy();
}

/** The snippets are used as printed, but for moving their ports to free ones on loopback. */
const WEB_SERVERS = {
  nginx(snippet, port) {
    const config = snippet
      .replace(/ *listen \[::\].*\n/g, '')
      .replace('listen 443', `listen 127.0.0.1:${port}`)
      .replace('listen 80', `listen 127.0.0.1:${pebble.httpPort}`);
    return servers.startNginx({ config });
  },

  async haproxy(snippet, port) {
    const file = join(tempDir(), 'haproxy.cfg');
    const local = snippet
      .replace(':443 ', `127.0.0.1:${port} `)
      .replace(':80\n', `127.0.0.1:${pebble.httpPort}\n`);
    const timeouts = ['connect', 'client', 'server'].map((kind) => `  timeout ${kind} 30s\n`);
    writeFileSync(file, `defaults\n${timeouts.join('')}${local}`);
    const ready = (output) => output.includes('Loading success');
    const server = await servers.startProcess('haproxy', ['-W', '-db', '-f', file], { ready });
    return { ...server, reloadCommand: ['sh', '-c', `kill -USR2 ${server.pid}`] };
  },

  async apache(snippet, port) {
    const directory = tempDir();
    const modules = 'mpm_event authz_core alias rewrite ssl proxy proxy_http'.split(' ');
    const from = servers.packageFile('/usr/lib/apache2/modules');
    const config = [
      ...modules.map((name) => `LoadModule ${name}_module ${from}/mod_${name}.so`),
      ...(isRoot ? [`User #${NOBODY}`, `Group #${NOBODY}`] : []),
      `ServerName localhost\nPidFile pid\nErrorLog log\nDefaultRuntimeDir ${directory}`,
      `Listen 127.0.0.1:${port}\nListen 127.0.0.1:${pebble.httpPort}`,
      '<Directory />\nRequire all denied\n</Directory>',
      snippet.replace('*:443', `*:${port}`).replace('*:80>', `*:${pebble.httpPort}>`),
    ];
    writeFileSync(join(directory, 'httpd.conf'), config.join('\n'));
    const log = join(directory, 'log');
    const args = ['-d', directory, '-f', 'httpd.conf', '-DFOREGROUND'];
    const ready = () => existsSync(log) && read(log).includes('resuming normal operations');
    // Apache signals its whole process group when it stops.
    const server = await servers.startProcess('apache2', args, { ready, detached: true });
    return { ...server, reloadCommand: ['sh', '-c', `kill -USR1 ${server.pid}`] };
  },
};

test.each([
  ['nginx', 'webroot'],
  ['nginx', 'listenHTTP'],
  ['apache', 'webroot'],
  ['apache', 'listenHTTP'],
  ['haproxy', 'listenHTTP'],
])(
  '%s starts on the placeholder, passes on the %s challenge and serves the result',
  async (kind, by) => {
    const port = await servers.freePort();
    const value =
      by === 'webroot' ? join(tempDir(), 'web root') : `127.0.0.1:${await servers.freePort()}`;
    const { configure, succeed } = await site({ [by]: value });
    const server = stopLater(await WEB_SERVERS[kind](await succeed('snippet', kind, NAME), port));
    await expect(expectTrusted(port, NAME)).rejects.toThrow(/self.signed/);

    const { reloadCommand } = server;
    configure({ reloadServices: [kind], reloadCommand, verify: [`127.0.0.1:${port}`] });
    await succeed('issue');
    // After a reload, the old workers take connections for a moment beside the new ones.
    await eventually(() => expectTrusted(port, ALIAS));
    const url = `http://127.0.0.1:${pebble.httpPort}/a%20b%3Fc?d=%26`;
    const { status, headers } = await eventually(() =>
      servers.request(url, { headers: { host: 'other.test' } }),
    );
    expect([status, headers.location]).toEqual([301, 'https://other.test/a%20b%3Fc?d=%26']);
  },
);

test('a reload that does nothing is caught, and made good later without a new order', async () => {
  const port = await servers.freePort();
  const { live, configure, run, succeed } = await site({ webroot: tempDir() });
  const nginx = stopLater(await WEB_SERVERS.nginx(await succeed('snippet', 'nginx', NAME), port));
  configure({ reloadServices: ['nginx'], reloadCommand: ['true'], verify: [`127.0.0.1:${port}`] });
  expect(await run('issue')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('serves another certificate'),
  });
  const status = async () => JSON.parse((await run('status', '--json')).stdout).certs[0];
  expect(await status()).toMatchObject({
    hooksPending: true,
    lastError: { code: 'verify-mismatch' },
  });

  const issued = read(live, 'cert.pem');
  configure({ reloadCommand: nginx.reloadCommand });
  await succeed('issue');
  expect(read(live, 'cert.pem')).toBe(issued);
  expect(await status()).toMatchObject({ hooksPending: false, lastError: null });
  await eventually(() => expectTrusted(port, NAME));
});

test('PostgreSQL starts on copies of the placeholder and then serves the certificate', async () => {
  const postgres = stopLater(await servers.startPostgres());
  const owner = String(isRoot ? NOBODY : process.getuid());
  const copies = ['key', 'fullchain'].map((content) => {
    return { content, owner, path: join(postgres.directory, `${content}.pem`) };
  });
  const data = join(postgres.directory, 'data');
  const { configure, succeed } = await site({ ...listener(), copies });
  await postgres.halt();
  appendFileSync(join(data, 'postgresql.conf'), await succeed('snippet', 'postgresql', NAME));
  await postgres.start();

  configure({
    reloadServices: ['postgresql'],
    reloadCommand: ['sh', '-c', `kill -HUP ${parseInt(read(data, 'postmaster.pid'))}`],
    verify: [`postgres://127.0.0.1:${postgres.port}`],
  });
  await succeed('issue');
  const root = join(tempDir(), 'root.pem');
  writeFileSync(root, await pebble.rootPem());
  const target = `host=${NAME} hostaddr=127.0.0.1 port=${postgres.port} user=certkeep dbname=postgres`;
  const args = ['-XAtc', 'select 1', `${target} sslmode=verify-full sslrootcert=${root}`];
  expect(String(execFileSync(servers.findProgram('psql').path, args))).toBe('1\n');
});

test.for(['ec256', 'rsa2048'])(
  'OpenSMTPD starts on the placeholder and then serves the %s certificate',
  async (keyType, { skip }) => {
    skip(whyNoSmtpd() !== undefined, whyNoSmtpd());
    const port = await servers.freePort();
    const { directory, configure, succeed } = await site({ ...listener(), keyType });
    const snippet = await succeed('snippet', 'opensmtpd', NAME);
    const config = join(directory, 'smtpd.conf');
    const whole = `${snippet}action "local" mbox\nmatch for local action "local"\n`;
    writeFileSync(config, whole);
    expect(checkSmtpd({ directory, config })).toContain('configuration OK');
    const local = whole
      .replace(/listen on :: .*\n/, '')
      .replace('on 0.0.0.0 port 25', `on 127.0.0.1 port ${port} hostname ${NAME}`);
    writeFileSync(config, local);

    const start = async () => stopLater(await startSmtpd({ directory, config, port }));
    const first = await start();
    const back = join(directory, 'back');
    const restarted = once(first.child, 'exit')
      .then(() => eventually(async () => !(await accepts(port))))
      .then(start)
      .finally(() => mkdirSync(back));

    configure({
      reloadServices: ['opensmtpd'],
      reloadCommand: ['sh', '-c', `kill ${first.pid}; until [ -e ${back} ]; do sleep 0.1; done`],
      verify: [`smtp://127.0.0.1:${port}`],
    });
    await succeed('issue');
    await restarted;
    const root = join(directory, 'root.pem');
    writeFileSync(root, await pebble.rootPem());
    const client = `s_client -starttls smtp -connect 127.0.0.1:${port} -CAfile ${root} -brief`;
    const { stderr } = spawnSync(servers.findProgram('openssl').path, client.split(' '), {
      timeout: 60_000,
    });
    expect(String(stderr)).toContain('Verification: OK');
  },
);

test("a postRun's setfacl gives access after a renewal, and after a run with nothing to do", async () => {
  const reader = process.getuid() === NOBODY ? 'daemon' : 'nobody';
  const { live, configure, run, succeed } = await site({ ...listener(), readers: [reader] });
  const { status, stdout, stderr } = await run('check');
  expect([status, stdout + stderr]).toEqual([1, expect.stringContaining('cannot enter')]);
  configure({ postRun: `setfacl -RP -m u:${reader}:rX .` });
  const keys = new Set();
  for (const args of [['issue'], ['issue', '--force'], ['issue']]) {
    await succeed(...args);
    await succeed('check');
    const user = isRoot ? { uid: NOBODY, gid: NOBODY } : {};
    keys.add(String(execFileSync('cat', [join(live, 'key.pem')], user)));
  }
  expect(keys.size).toBe(2);
});

test('a copy that failed stays pending, and its service is restarted once it is written', async () => {
  const directory = tempDir();
  const [passwordFile, log] = [join(directory, 'password'), join(directory, 'restarts')];
  const copies = [
    { path: join(directory, 'key.pem'), content: 'key', restartServices: ['plain'] },
    { path: join(directory, 'a.p12'), content: 'pkcs12', passwordFile, restartServices: ['java'] },
  ];
  const { configure, run, succeed } = await site(listener());
  configure({ copies, restartCommand: ['sh', '-c', `echo "$0" >> ${log}`] });
  expect(await run('issue')).toMatchObject({ status: 1, stderr: expect.stringContaining('a.p12') });
  writeFileSync(passwordFile, 'secret', { mode: 0o600 });
  await succeed('issue');
  const restarts = read(log);
  expect(new Set(restarts.trim().split('\n'))).toEqual(new Set(['plain', 'java']));
  await succeed('issue');
  expect(read(log)).toBe(restarts);
});

/** Runs `script` with the unpacked package's files at their usual paths, and with its users. */
function asInstalled(directory, users, script) {
  const ids = users.map((name, index) => [name, 64_010 + index]);
  const add = (file, line) => `${ids.map(line).join('\n')}\n${read('/etc', file)}`;
  const passwd = add('passwd', ([name, id]) => `${name}:x:${id}:${id}::/run:/bin/false`);
  writeFileSync(join(directory, 'passwd'), passwd);
  writeFileSync(
    join(directory, 'group'),
    add('group', ([name, id]) => `${name}:x:${id}:`),
  );
  writeFileSync(join(directory, 'resolv.conf'), 'nameserver 127.0.0.1\n');
  const unpacked = servers.packageFile('/usr/lib/postfix/sbin').replace('/lib/postfix/sbin', '');
  const setUp = `cd "$0"
    for f in passwd group resolv.conf; do [ ! -e /etc/$f ] || mount --bind $f /etc/$f; done
    [ ${unpacked} = /usr ] || mount -t overlay -o lowerdir=/usr:${unpacked} none /usr
    for d in /run /var/spool /var/lib; do mount -t tmpfs -o mode=755 none $d; done`;
  return ['-m', 'sh', '-ec', `${setUp}\n${script}`, directory];
}

const MAIL_SERVERS = {
  postfix: {
    protocol: 'smtp',
    users: ['postfix', 'postdrop'],
    config: (snippet, port, directory) => ({
      'main.cf': `compatibility_level = 3.6\nmyhostname = ${NAME}\ninet_protocols = ipv4
        \nalias_maps =\nlocal_recipient_maps =\nsmtpd_peername_lookup = no\nmeta_directory = ${directory}
        \n${read(servers.packageFile('/usr/share/postfix/main.cf.tls'))}\n${snippet}`,
      'master.cf': `127.0.0.1:${port} inet n - n - - smtpd\ntlsmgr unix - - n 1000? 1 tlsmgr
        \nproxymap unix - - n - - proxymap\nanvil unix - - n - 1 anvil\n`,
    }),
    script: `install -d -o postfix /var/lib/postfix /var/spool/postfix/private /var/spool/postfix/public
      mkdir /var/spool/postfix/pid
      exec /usr/lib/postfix/sbin/master -d -c "$0"`,
  },
  dovecot: {
    protocol: 'imap',
    users: ['dovecot', 'dovenull'],
    config: (snippet, port) => ({
      'dovecot.conf': `protocols = imap\nlisten = 127.0.0.1\nlog_path = /dev/stderr
        passdb {\ndriver = static\n}
        service imap-login {\ninet_listener imap {\nport = ${port}\n}\ninet_listener imaps {\nport = 0\n}\n}
        ${snippet}`,
    }),
    script: 'exec /usr/sbin/dovecot -F -c "$0/dovecot.conf"',
  },
};

test.for(Object.keys(MAIL_SERVERS))(
  '%s starts on the placeholder and then serves the certificate',
  async (kind, { skip }) => {
    skip(
      !isRoot || spawnSync('unshare', ['-m', 'true']).status !== 0,
      'needs root and a mount namespace',
    );
    servers.findProgram(kind);
    const { protocol, users, config, script } = MAIL_SERVERS[kind];
    const [port, etc] = [await servers.freePort(), tempDir()];
    const { configure, succeed } = await site(listener());
    for (const [name, text] of Object.entries(
      config(await succeed('snippet', kind, NAME), port, etc),
    )) {
      writeFileSync(join(etc, name), text);
    }
    const options = { ready: () => accepts(port), detached: true };
    const { pid } = stopLater(
      await servers.startProcess('unshare', asInstalled(etc, users, script), options),
    );
    writeFileSync(join(etc, 'root.pem'), await pebble.rootPem());
    const client = `s_client -starttls ${protocol} -connect 127.0.0.1:${port} -CAfile ${etc}/root.pem -brief`;
    const handshake = () =>
      String(
        spawnSync(servers.findProgram('openssl').path, client.split(' '), { timeout: 60_000 })
          .stderr,
      );
    expect(handshake()).toMatch(/Verification error: self.signed/);

    configure({
      reloadServices: [kind],
      reloadCommand: ['sh', '-c', `kill -HUP ${pid}`],
      verify: [`${protocol}://127.0.0.1:${port}`],
    });
    await succeed('issue');
    await eventually(() => expect(handshake()).toContain('Verification: OK'));
  },
);

test.skipIf(!isRoot)(
  "the ACL recipes follow no link of the directory's owner (needs root)",
  async () => {
    const { directory, live, configure, run, succeed } = await site({
      ...listener(),
      owner: 'nobody',
      readers: ['daemon'],
    });
    const secret = join(directory, 'secret');
    writeFileSync(secret, '', { mode: 0o600 });
    symlinkSync(secret, join(live, 'x.pem'));
    const { stdout, stderr } = await run('check');
    const [hinted] = /setpriv .* \./.exec(stdout + stderr);
    const [documented] = /(?<=postRun: )setfacl .*/.exec(read(ROOT, 'docs/services.md'));
    configure({ postRun: 'setfacl -m u:daemon:r *.pem' });
    expect((await run('status')).stderr).toContain('postRun follows any link');
    for (const postRun of [hinted, documented.replace('postfix', 'daemon')]) {
      configure({ postRun });
      await succeed('issue', '--force');
      await succeed('check');
      expect(modeOf(secret)).toBe(0o600);
    }
  },
);
