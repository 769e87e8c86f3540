import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { EVENT_KINDS } from '../config/schema.js';
import type { EventKind, NotifyTarget } from '../config/settings.js';
import { hookEnvironment } from '../hooks/run.js';
import { readSecret } from '../secrets/secrets.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable } from '../system/errors.js';
import { createHttpClient, parseRetryAfter } from '../system/http.js';
import { failureOf, runProgram } from '../system/programs.js';
import { formatTime, SECOND } from '../system/time.js';
import type { Notice } from './events.js';

const TIMEOUT_MS = 30 * SECOND;

export type DatedNotice = Notice & { at: string };

/** What a target is sent: one notice, a group of them with `certs`, or a test. */
export type Message = Omit<DatedNotice, 'event'> & { event: EventKind | 'test'; certs?: string[] };

/** `at-risk` and `fallback` arise only from options that ask for them. */
export function eventsOf(target: NotifyTarget): EventKind[] {
  const left = 'email' in target ? ['issued'] : ['issued', 'stale'];
  return target.events ?? EVENT_KINDS.filter((event) => !left.includes(event));
}

/** Without the path of a webhook or the text of a command, which may be secret. */
export function describeTarget(target: NotifyTarget): string {
  if ('email' in target) return printable(`email to ${target.email.to.join(', ')}`);
  if ('webhook' in target) return `webhook at ${new URL(target.webhook).host}`;
  return 'command' in target ? 'command' : printable(`webhook in ${target.webhookFile}`);
}

/** A webhook's URL is a secret, so records name a target by this digest. */
export function targetId(target: NotifyTarget): string {
  const address = { ...target, events: undefined, group: undefined };
  return createHash('sha256').update(JSON.stringify(address)).digest('hex').slice(0, 16);
}

/** A subject that fits an inbox and suits a filter, and the date that says how urgent it is. */
function mailOf({ event, code, certs, message, notAfter }: Message, prefix: string, text: string) {
  const [firstLine = ''] = message.split('\n');
  const subject = prefix + (code === null || certs ? firstLine : `${event} (${code})`);
  if (!notAfter || !['failure', 'expiring', 'at-risk'].includes(event)) return { subject, text };
  const which = certs ? 'The first of them to expire' : 'The certificate';
  return {
    subject,
    text: `${text}\n\n${which} is valid until ${formatTime(Date.parse(notAfter))}.`,
  };
}

/** Rejects if it must be sent again, and resolves with an error if some recipients refused it. */
export async function send(
  target: NotifyTarget,
  notice: Message,
  context: Context,
): Promise<CertkeepError | undefined> {
  const host = hostname();
  const about = notice.cert === null ? '' : `${notice.cert}: `;
  const text = `certkeep on ${host}: ${about}${notice.message}${notice.hint ? `\n${notice.hint}` : ''}`;
  if ('email' in target) {
    const mail = mailOf(notice, `certkeep on ${host}: ${about}`, text);
    return (await import('./email.js')).sendMail(target.email, mail, context);
  }
  if ('command' in target) await runCommand(target.command, { text, host, ...notice }, context);
  else {
    const url =
      'webhook' in target ? target.webhook : await readSecret(target.webhookFile, context);
    await post(url.trim(), JSON.stringify({ text: escapeForChat(text), host, ...notice }), context);
  }
  return undefined;
}

/** Slack reads `<…>` as a link or a mention, and the text can hold a CA's words. */
function escapeForChat(text: string): string {
  return text.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');
}

async function post(url: string, body: string, { signal, clock }: Context): Promise<void> {
  const hint = 'Check the webhook under notify in the config.';
  if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) {
    throw new CertkeepError('notify-failed', 'the webhook is not an http or https URL', { hint });
  }
  const webhook = `the webhook at ${new URL(url).host}`;
  const http = createHttpClient();
  try {
    const headers = { 'content-type': 'application/json' };
    const reply = await http.request({ url, method: 'POST', headers, body, signal });
    if (reply.status >= 200 && reply.status < 300) return;
    throw new CertkeepError('notify-failed', `${webhook} answered HTTP ${String(reply.status)}`, {
      hint,
      retryAt: parseRetryAfter(reply.headers['retry-after'], clock.now()),
    });
  } finally {
    http.close();
  }
}

async function runCommand(
  command: string,
  payload: Message & { text: string; host: string },
  { signal }: Context,
): Promise<void> {
  const env = {
    ...hookEnvironment(),
    CERTKEEP_EVENT: payload.event,
    CERTKEEP_NAME: payload.cert ?? '',
    CERTKEEP_CODE: payload.code ?? '',
    CERTKEEP_MESSAGE: payload.text,
  };
  const input = `${JSON.stringify(payload)}\n`;
  const options = { cwd: '/', env, input, timeoutMs: TIMEOUT_MS, signal };
  const result = await runProgram(['/bin/sh', '-e', '-c', command], options);
  if (result.status === 0) return;
  throw new CertkeepError('notify-failed', `the notify command ended with ${failureOf(result)}`, {
    hint: 'Check the command under notify in the config.',
  });
}
