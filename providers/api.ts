import { CertkeepError } from '../src/system/errors.js';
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

export function refused(message: string, hint: string): CertkeepError {
  return new CertkeepError('credentials-refused', message, { hint });
}

/** An HTTP error that is not about credentials. `words` must be free of secrets already. */
export function statusFailure(
  service: string,
  status: number,
  words: string,
  retryAfter?: string | null,
): CertkeepError {
  const said = words.startsWith('<') ? 'a web page' : words;
  const message = `${service} answered HTTP ${String(status)}${said ? `: ${said}` : ''}`;
  const transient = status === 408 || status === 429 || status >= 500;
  return new CertkeepError(status === 429 ? 'provider-throttled' : 'provider-failed', message, {
    hint: transient
      ? 'Try again later; if it stays, check that service.'
      : "Check the provider's address and variables.",
    retryAt: transient ? parseRetryAfter(retryAfter, Date.now()) : undefined,
    transient,
  });
}

export function unreadableReply(service: string): CertkeepError {
  return new CertkeepError('provider-bad-reply', `the reply from ${service} is not its API's`, {
    hint: "Check the provider's address, and any proxy on the way.",
    transient: true,
  });
}
