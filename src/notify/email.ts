import { hostname } from 'node:os';
import type { SMTPTransportOptions } from 'nodemailer';
import type { EmailSettings } from '../config/settings.js';
import { readSecret } from '../secrets/secrets.js';
import { trustedRoots } from '../system/agents.js';
import type { Context } from '../system/context.js';
import { CertkeepError, errnoOf, messageOf, printable } from '../system/errors.js';
import { SECOND } from '../system/time.js';

const TIMEOUT_MS = 30 * SECOND;
const LOCAL_SERVER = 'smtp://127.0.0.1:25';

const HINTS: Record<string, string> = {
  EAUTH: 'Check the user and the password in smtpUrlFile.',
  EENVELOPE: 'Check `to` and `from`, and whether the server wants a password.',
  ETLS: 'A password is sent only over TLS: use a port with STARTTLS, or smtps://.',
};

/** nodemailer gives every error of the connection one code, so its words must tell them apart. */
function explain(error: unknown, smtpUrlFile: string | undefined): { said: string; hint: string } {
  const said = messageOf(error);
  if (/wrong version number|packet length too long/.test(said)) {
    const hint = 'smtps:// is for port 465. For STARTTLS, write smtp:// in smtpUrlFile.';
    return { said: 'it does not begin with TLS', hint };
  }
  const otherwise = !smtpUrlFile
    ? 'Run a mail server on this host, or name another in smtpUrlFile.'
    : /certificate/i.test(said)
      ? "Check the host in smtpUrlFile. A private root goes in the system's store."
      : 'Check the host and the port in smtpUrlFile, and any firewall on the way.';
  return { said, hint: HINTS[errnoOf(error) ?? ''] ?? otherwise };
}

/** nodemailer would read a URL too, and with it options that run programs or log the password. */
export function parseSmtpUrl(text: string) {
  try {
    const url = new URL(text.trim());
    const secure = url.protocol === 'smtps:';
    const isBare = url.pathname.length <= 1 && !url.search && !url.hash;
    if (!(secure || url.protocol === 'smtp:') || !url.hostname || !isBare) return undefined;
    const host = url.hostname.replace(/^\[|\]$/g, '');
    const auth = url.username
      ? { user: decodeURIComponent(url.username), pass: decodeURIComponent(url.password) }
      : undefined;
    const usualPort = auth ? 587 : 25;
    const port = Number(url.port) || (secure ? 465 : usualPort);
    // This host's own server seldom has a certificate for that name, and nothing leaves the host.
    const ignoreTLS = !auth && /^(localhost|127(\.\d+){3}|::1)$/i.test(host);
    return { host, port, secure, auth, requireTLS: auth !== undefined, ignoreTLS };
  } catch {
    return undefined;
  }
}

export async function smtpServerOf(file: string | undefined, context: Context) {
  const server = parseSmtpUrl(file === undefined ? LOCAL_SERVER : await readSecret(file, context));
  if (server) return server;
  throw new CertkeepError('notify-failed', `${printable(file ?? '')} holds no smtp or smtps URL`, {
    hint: 'Write smtp://USER:PASSWORD@HOST:PORT there, with "/", "?", "#" and "%" in a password percent-encoded.',
  });
}

/** Resolves with an error if only some of the recipients were refused: the others have it. */
export async function sendMail(
  { to, from = `certkeep@${hostname()}`, smtpUrlFile }: EmailSettings,
  { subject, text }: { subject: string; text: string },
  context: Context,
): Promise<CertkeepError | undefined> {
  const server = await smtpServerOf(smtpUrlFile, context);
  const where = `the mail server at ${printable(server.host)}:${String(server.port)}`;
  const { createTransport } = await import('nodemailer');
  // Named, so that the typed overload is chosen.
  const options: SMTPTransportOptions = { ...server, tls: { ca: trustedRoots() } };
  const transport = createTransport(options);
  const deadline = AbortSignal.timeout(TIMEOUT_MS);
  try {
    const { rejected } = await transport.sendMail({
      from,
      to,
      subject: printable(subject, 150),
      text: `${text}\n`,
      // RFC 3834 section 5: no holiday responder answers it.
      headers: { 'Auto-Submitted': 'auto-generated' },
      signal: AbortSignal.any([context.signal, deadline]),
    });
    if (rejected.length === 0) return undefined;
    const message = `${where} refused ${printable(rejected.join(', '))}`;
    return new CertkeepError('notify-failed', message, { hint: HINTS.EENVELOPE });
  } catch (error) {
    context.signal.throwIfAborted();
    const { said, hint } = explain(
      deadline.aborted ? new Error('it did not answer in time') : error,
      smtpUrlFile,
    );
    const reason = server.auth?.pass ? said.replaceAll(server.auth.pass, '…') : said;
    throw new CertkeepError('notify-failed', `${where} took no mail: ${printable(reason)}`, {
      hint,
    });
  } finally {
    transport.close();
  }
}
