/** Trading credentials for a token, by hand or through a vendor's library. */
import { CertkeepError, messageOf } from '../../src/system/errors.js';
import type { HttpRequest, HttpResponse } from '../../src/system/http.js';
import { createLimiter } from '../../src/system/retry.js';
import { formatDuration, MINUTE } from '../../src/system/time.js';
import { refused, statusFailure, unreadableReply } from '../api.js';
import type { Variables } from '../variables.js';
import type { Connection } from './rest.js';

/** Less than any token lives, so a daemon uses neither an expired one nor a key since replaced. */
const KEPT_MS = 2 * MINUTE;

/** Resolves only with a success that is no web page. Some issuers give a token as plain text. */
export type Send = (
  request: Pick<HttpRequest, 'url' | 'method' | 'headers' | 'body'>,
) => Promise<HttpResponse>;

export interface Authority {
  service: string;
  hint: string;
  variables: Variables;
}

/** Stops waiting for a library that has no deadline of its own, or does not heed a signal. */
export function within<T>(ms: number, what: string, signal: AbortSignal, work: Promise<T>) {
  return new Promise<T>((resolve, reject) => {
    const stop = (): void => {
      const message = `${what} did not answer in ${formatDuration(ms)}`;
      const hint = 'Check the network, and any proxy or firewall on the way.';
      const late = new CertkeepError('timeout', message, { hint, transient: true });
      end();
      reject(signal.aborted ? (signal.reason as Error) : late);
    };
    const timer = setTimeout(stop, signal.aborted ? 0 : ms);
    const end = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', stop);
    };
    signal.addEventListener('abort', stop);
    work.finally(end).then(resolve, reject);
  });
}

function check({ service, hint, variables }: Authority, reply: HttpResponse): HttpResponse {
  const { status, headers, body } = reply;
  const words = variables.quote(body.toString());
  // RFC 6749 section 5.2: a bad grant or client is a 400 or a 401.
  if ([400, 401, 403].includes(status))
    throw refused(`${service} refused the sign-in: ${words}`, hint);
  if (status >= 300) throw statusFailure(service, status, words, headers['retry-after']);
  if (words.startsWith('<')) throw unreadableReply(service);
  return reply;
}

async function attempt<T>(authority: Authority, connection: Connection, work: Work<T>): Promise<T> {
  const { http, signal, timeoutMs } = connection;
  // Libraries wrap our errors in their own, and try again where that is the gate's decision.
  let failure: Error | undefined;
  const send: Send = async (request) => {
    if (failure) throw failure;
    try {
      return check(authority, await http.request({ ...request, signal, timeoutMs }));
    } catch (error) {
      failure = error as Error;
      throw error;
    }
  };
  try {
    return await within(3 * timeoutMs, authority.service, signal, work(send, signal));
  } catch (error) {
    signal.throwIfAborted();
    if (failure) throw failure;
    if (error instanceof CertkeepError) throw error;
    // A parser's message quotes the file, which holds a secret.
    const why = messageOf(error).replace(/Unexpected token.*/s, 'a file is not JSON');
    const message = `cannot sign in to ${authority.service}: ${authority.variables.quote(why)}`;
    throw new CertkeepError('credentials-missing', message, { hint: authority.hint });
  }
}

type Work<T> = (send: Send, signal: AbortSignal) => Promise<T>;

/** Runs `work` when a request first needs its result, which the next requests then share. */
export function signIn<T>(
  authority: Authority,
  work: Work<T>,
): (connection: Connection) => Promise<T> {
  const oneAtATime = createLimiter(1);
  let kept: { result: T; at: number } | undefined;
  return (connection) =>
    oneAtATime(async () => {
      // The wall clock, since it also runs while the host is suspended.
      if (!kept || Math.abs(Date.now() - kept.at) > KEPT_MS) {
        kept = { result: await attempt(authority, connection, work), at: Date.now() };
      }
      return kept.result;
    }, connection.signal);
}
