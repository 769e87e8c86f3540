import { systemClock } from '../src/system/context.js';
import { CertkeepError, errnoOf } from '../src/system/errors.js';
import { createHttpClient, parseRetryAfter, type HttpResponse } from '../src/system/http.js';
import { SECOND } from '../src/system/time.js';

export interface JsonApi {
  post(
    url: URL,
    body: unknown,
    headers: Record<string, string>,
    signal: AbortSignal,
  ): Promise<HttpResponse>;
  close(): Promise<void>;
}

export function openJsonApi(timeoutSeconds: number): JsonApi {
  const http = createHttpClient();
  return {
    post: (url, body, headers, signal) =>
      http.request({
        url,
        method: 'POST',
        headers: { 'content-type': 'application/json', ...headers },
        body: JSON.stringify(body),
        timeoutMs: timeoutSeconds * SECOND,
        signal,
      }),
    close() {
      http.close();
      return Promise.resolve();
    },
  };
}

/** Adds to a URL's path and keeps its query. */
export function below(base: string, path: string): URL {
  const url = new URL(base);
  url.pathname = `${url.pathname.replace(/\/+$/, '')}/${path}`;
  return url;
}

export function parseJson(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString().replace(/^\uFEFF/, ''));
  } catch {
    // The parser's message quotes the text, which may hold a secret.
    return undefined;
  }
}

/** The credentials themselves are no good, so the gate holds back whatever else would use them. */
export class Refusal extends CertkeepError {}

export function refused(message: string, hint: string): CertkeepError {
  return new Refusal('credentials-refused', message, { hint });
}

/** The credentials may not do this, but may serve another certificate's zone or name. */
export function forbidden(message: string, hint: string): CertkeepError {
  return new CertkeepError('credentials-refused', message, { hint });
}

export function isForbidden(error: unknown): boolean {
  return errnoOf(error) === 'credentials-refused' && !(error instanceof Refusal);
}

export function noSuchZone(service: string, zone: string, hint: string): CertkeepError {
  const message = `${service} shows these credentials no zone ${zone}`;
  return new CertkeepError('provider-zone', message, { hint });
}

/** An HTTP error that is not about credentials. `words` must be free of secrets already. */
export function statusFailure(
  service: string,
  status: number,
  words: string,
  retryAfter?: string | null,
  meant = status,
): CertkeepError {
  const said = words.startsWith('<') ? 'a web page' : words;
  const message = `${service} answered HTTP ${String(status)}${said ? `: ${said}` : ''}`;
  const transient = meant === 408 || meant === 429 || meant >= 500;
  return new CertkeepError(meant === 429 ? 'provider-throttled' : 'provider-failed', message, {
    hint: transient
      ? 'Try again later; if it stays, check that service.'
      : "Check the provider's address and variables.",
    retryAt: transient ? parseRetryAfter(retryAfter, systemClock.now()) : undefined,
    transient,
  });
}

export function unreadableReply(service: string): CertkeepError {
  return new CertkeepError('provider-bad-reply', `the reply from ${service} is not its API's`, {
    hint: "Check the provider's address, and any proxy on the way.",
    transient: true,
  });
}
