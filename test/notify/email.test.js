import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFailed, onTestFinished, test } from 'vitest';
import { createTlsIdentity, findProgram, freePort, problem } from '../../pebble/servers.js';
import { startSmtpd, whyNoSmtpd } from '../../pebble/smtpd.js';
import { parseSmtpUrl, smtpServerOf } from '../../src/notify/email.js';
import { send } from '../../src/notify/targets.js';
import { createHost, recordingContext, useCa } from '../daemon/support.js';
import { certkeep, eventually, tempDir, writeConfig } from '../support/cli.js';

const ca = useCa();
const PASSWORD = 'MARKED/SECRET#1';

/** OpenSMTPD: one port in the clear, and two that want a password, after STARTTLS or over TLS. */
async function startMail(skip) {
  skip(whyNoSmtpd() !== undefined, whyNoSmtpd());
  const directory = tempDir();
  const write = (name, text) => {
    writeFileSync(join(directory, name), text, { mode: 0o600 });
    return join(directory, name);
  };
  const inbox = join(directory, 'inbox');
  mkdirSync(inbox);
  chmodSync(inbox, 0o777);
  const [plain, port, identity] = [await freePort(), await freePort(), await createTlsIdentity()];
  const secure = await freePort();
  const hash = execFileSync(findProgram('openssl').path, ['passwd', '-6', PASSWORD]);
  const deliver = write('deliver', `cat > ${inbox}/.$$ && mv ${inbox}/.$$ ${inbox}/$$\n`);
  chmodSync(deliver, 0o644);
  const lines = [
    `pki mail cert "${write('cert.pem', identity.cert)}"`,
    `pki mail key "${write('key.pem', identity.key)}"`,
    `table logins { "sender" = "${String(hash).trim()}" }`,
    'table people { "ops@example.test" = "nobody" }',
    `listen on 127.0.0.1 port ${plain} hostname mail.example.test`,
    `listen on 127.0.0.1 port ${secure} hostname mail.example.test smtps pki mail auth <logins>`,
    `listen on 127.0.0.1 port ${port} hostname mail.example.test tls-require pki mail auth <logins>`,
    // Its own delivery programs are not at their paths when the package is only unpacked.
    `mda wrapper "script" "/bin/sh ${deliver}"`,
    'action "keep" maildir wrapper "script" virtual <people>',
    'match from any for domain "example.test" action "keep"',
  ];
  const config = write('smtpd.conf', `${lines.join('\n')}\n`);
  const smtpd = await startSmtpd({ directory, config, port });
  onTestFinished(smtpd.stop);
  onTestFailed(() => console.error(smtpd.output()));
  const arrived = () => readdirSync(inbox).filter((name) => !name.startsWith('.'));
  const target = (name, url, to = ['ops@example.test']) => ({
    email: { to, from: 'certkeep@example.test', smtpUrlFile: write(name, `${url}\n`) },
  });
  return {
    plain,
    port,
    secure,
    target,
    /** By default the server's root is in the system's store. */
    async test(notify, env = { SSL_CERT_FILE: write('root.pem', identity.ca) }) {
      return certkeep(['-c', writeConfig(directory, { notify }), 'notify', '--test'], { env });
    },
    async messages(count) {
      await eventually(() => expect(arrived()).toHaveLength(count));
      return arrived().map((name) => {
        const [head, ...body] = readFileSync(join(inbox, name), 'utf8').split('\n\n');
        return { head, body: body.join('\n\n').replaceAll('=\n', '') };
      });
    },
  };
}

test("a daemon's failures of one cause arrive as one mail", async ({ skip }) => {
  const mail = await startMail(skip);
  ca.relay.intercept(({ kind }) =>
    kind === 'newOrder' ? problem(400, 'rejectedIdentifier', 'not today') : undefined,
  );
  const names = ['a', 'b', 'c'].map((name) => `${name}.example.test`);
  const host = createHost({
    notify: [mail.target('url', `smtp://127.0.0.1:${mail.plain}`)],
    certs: Object.fromEntries(names.map((name) => [name, ca.byHttp])),
  });
  await host.startDaemon();
  await eventually(
    () =>
      readdirSync(host.path('state/.certkeep/notified')).filter((name) => name.endsWith('.json'))
        .length === 3,
  );
  host.shiftClock(61_000);
  const [{ head, body }] = await mail.messages(1);
  expect(head).toMatch(/^Subject: certkeep on .+: 3 certificates:\s+failure/ms);
  for (const text of [...names, 'not today']) expect(body).toContain(text);
});

test('a mail arrives over STARTTLS with a password, which goes nowhere else', async ({ skip }) => {
  const mail = await startMail(skip);
  const url = (password, port) => `smtp://sender:${encodeURIComponent(password)}@127.0.0.1:${port}`;
  const good = mail.target('good', url(PASSWORD, mail.port));
  const untrusted = await mail.test([good], {});
  expect([untrusted.status, untrusted.stderr]).toEqual([1, expect.stringMatching(/certificate/)]);

  const wrong = mail.target('wrong', url(`${PASSWORD}x`, mail.port));
  const clear = mail.target('clear', url(PASSWORD, mail.plain));
  const { status, stdout, stderr } = await mail.test([good, wrong, clear]);
  expect(stdout.match(/: \w+/g)).toEqual([': sent', ': failed', ': failed']);
  expect(stderr).toMatch(/Check the user and the password.*sent only over TLS/s);
  expect([status, stdout + stderr]).toEqual([1, expect.not.stringContaining('MARKED')]);
  const [{ head, body }] = await mail.messages(1);
  expect([head, body]).toEqual([
    expect.stringContaining('ESMTPSA'),
    expect.stringContaining('a test'),
  ]);
});

test('a mail arrives over smtps, and a port that is not for it is explained', async ({ skip }) => {
  const mail = await startMail(skip);
  const targets = [mail.secure, mail.port, await freePort()].map((port) =>
    mail.target(`url${port}`, `smtps://sender:${encodeURIComponent(PASSWORD)}@127.0.0.1:${port}`),
  );
  const { stdout, stderr } = await mail.test(targets);
  expect(stdout.match(/: \w+/g)).toEqual([': sent', ': failed', ': failed']);
  expect(stderr).toMatch(
    /does not begin with TLS\n.*smtp:\/\/.*\n.*ECONNREFUSED.*\n.*host and the port/,
  );
  await mail.messages(1);
});

test('a mail has its event in the subject, and says how long the certificate lasts', async ({
  skip,
}) => {
  const mail = await startMail(skip);
  const about = { event: 'failure', cert: 'a', code: 'network', notAfter: '2030-02-14T11:00:00Z' };
  const notice = { ...about, message: 'long '.repeat(50), hint: 'Mend it.' };
  await send(mail.target('url', `smtp://127.0.0.1:${mail.plain}`), notice, recordingContext());
  const [{ head, body }] = await mail.messages(1);
  expect(head).toMatch(/^Subject: certkeep on \S+\s+a:\s+failure\s+\(network\)$/m);
  expect(body).toMatch(/Mend it.\n\nThe certificate is valid until 2030-02-14 11:00 UTC/);
});

test('a recipient that is refused is named, and the others get the mail', async ({ skip }) => {
  const mail = await startMail(skip);
  const to = ['ops@example.test', 'typo@example.test'];
  const { status, stderr } = await mail.test([
    mail.target('url', `smtp://127.0.0.1:${mail.plain}`, to),
  ]);
  expect([status, stderr]).toEqual([1, expect.stringContaining('refused typo@example.test')]);
  await mail.messages(1);
});

test("a CA's words add no header, and do not end the mail", async ({ skip }) => {
  const mail = await startMail(skip);
  const message = 'no\rX-One: 1\r\nX-Two: 2\r\n\r\n.\r\nthe end';
  const target = mail.target('url', `smtp://127.0.0.1:${mail.plain}`);
  // Without a code, the subject is the message's first line.
  for (const code of ['ca', null]) {
    const notice = { event: 'failure', cert: 'a', code, message, hint: null, notAfter: null };
    await send(target, notice, recordingContext());
  }
  for (const { head, body } of await mail.messages(2)) {
    expect(head).not.toMatch(/^X-(One|Two)/m);
    expect(body).toContain('the end');
  }
});

test("without a URL the mail is for this host's own server", async () => {
  const server = await smtpServerOf(undefined, recordingContext());
  expect(server).toMatchObject({ host: '127.0.0.1', port: 25, ignoreTLS: true, auth: undefined });
});

test.each([
  ['smtp://mail.example.test\r\n', { port: 25, ignoreTLS: false, requireTLS: false }],
  [
    'SMTP://me@example.test:a%23@localhost/',
    {
      port: 587,
      requireTLS: true,
      ignoreTLS: false,
      auth: { user: 'me@example.test', pass: 'a#' },
    },
  ],
  ['smtps://[::1]', { host: '::1', port: 465, secure: true }],
  ...[
    '',
    'mail.example.test:25',
    'https://a.test',
    'smtp://a.test?sendmail=true',
    'smtp://a:%@b.test',
  ].map((url) => [url, undefined]),
])('the URL %j is read as %j', (url, server) => {
  expect(parseSmtpUrl(url)).toEqual(server && expect.objectContaining(server));
});
