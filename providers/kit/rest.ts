import * as v from 'valibot';
import { CertkeepError } from '../../src/system/errors.js';
import { createHttpClient, type HttpClient, type HttpResponse } from '../../src/system/http.js';
import { SECOND } from '../../src/system/time.js';
import { below, forbidden, parseJson, refused, statusFailure, unreadableReply } from '../api.js';
import type { Variables } from '../variables.js';
import type { Gate } from './gate.js';

const MAX_PAGES = 100;

/** What a sign-in needs to send requests of its own. */
export interface Connection {
  http: HttpClient;
  timeoutMs: number;
  signal: AbortSignal;
}

export interface Outgoing extends Connection {
  method: string;
  url: URL;
  body: string | undefined;
}

export interface RestHost {
  /** Its name in errors. */
  service: string;
  base: string;
  timeoutSeconds: number;
  /** The next step when the credentials fall short. */
  hint: string;
  /** Goes before each path, where that is known only after signing in. */
  prefix?(connection: Connection): Promise<string>;
  /** The headers that authenticate one attempt. They are struck out of what an error quotes. */
  authorize: (request: Outgoing) => Record<string, string> | Promise<Record<string, string>>;
  /** The status that a reply stands for, where the host does not use HTTP's own. */
  statusOf?(reply: HttpResponse): number | undefined;
  /** When to try again, as in `Retry-After`, where the host says it otherwise. */
  retryAfter?(reply: HttpResponse): string | undefined;
}

export interface RestRequest<S extends v.GenericSchema> {
  /** Default GET. */
  method?: string;
  path: string;
  query?: Record<string, string | number | undefined>;
  headers?: Record<string, string>;
  /** Sent as JSON. */
  body?: unknown;
  /** What a success looks like. It is given the JSON, or else the text. */
  reply: S;
  /** Statuses that are no plain failure here: null gives undefined, and an error is thrown. */
  on?: Record<number, Error | null>;
}

export interface RestApi {
  call<S extends v.GenericSchema>(
    request: RestRequest<S>,
    signal: AbortSignal,
  ): Promise<v.InferOutput<S> | undefined>;
  close: () => Promise<void>;
}

export const isRejection = (error: unknown): boolean =>
  error instanceof CertkeepError && error.code === 'provider-failed' && !error.transient;

/** The request had been sent before, so this may only say that the first one, unanswered, worked. */
export class RejectedAgain extends CertkeepError {}

/** The reply to a request that gives nothing back: anything but a web page. */
export const NoContent = v.union([v.literal(''), v.null(), v.looseObject({})]);

function withQuery(url: URL, query: RestRequest<v.GenericSchema>['query'] = {}): URL {
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined) url.searchParams.set(name, String(value));
  }
  return url;
}

function failure(host: RestHost, status: number, words: string, reply: HttpResponse) {
  if (status !== 401 && status !== 403) {
    const retryAfter = reply.headers['retry-after'] ?? host.retryAfter?.(reply);
    return statusFailure(host.service, reply.status, words, retryAfter, status);
  }
  const why = words === '' || words.startsWith('<') ? `HTTP ${String(reply.status)}` : words;
  return status === 401
    ? refused(`${host.service} refused the credentials: ${why}`, host.hint)
    : forbidden(`${host.service} refused the request: ${why}`, host.hint);
}

/** A JSON API behind the gate of its credentials. */
export function openRestApi(host: RestHost, variables: Variables, gate: Gate): RestApi {
  const http = createHttpClient();
  const timeoutMs = host.timeoutSeconds * SECOND;

  async function attempt<S extends v.GenericSchema>(
    request: RestRequest<S>,
    isRepeat: boolean,
    signal: AbortSignal,
  ) {
    const { method = 'GET', on = {} } = request;
    const connection = { http, timeoutMs, signal };
    const prefix = (await host.prefix?.(connection)) ?? '';
    const url = withQuery(below(host.base, prefix + request.path), request.query);
    const body = request.body === undefined ? undefined : JSON.stringify(request.body);
    const proof = await host.authorize({ ...connection, method, url, body });
    const type = body === undefined ? undefined : { 'content-type': 'application/json' };
    const headers = { accept: 'application/json', ...type, ...request.headers, ...proof };
    const reply = await http.request({ url, method, headers, body, timeoutMs, signal });
    const status = host.statusOf?.(reply) ?? reply.status;
    const text = reply.body.toString();
    const meaning = on[status];
    if (meaning === null) return undefined;
    if (meaning) throw meaning;
    if (status >= 300) {
      const secrets = Object.values(proof).map((value) => value.replace(/^\S+ /, ''));
      const error = failure(host, status, variables.quote(text, ...secrets), reply);
      const { code, message, hint } = error;
      throw isRepeat && isRejection(error) ? new RejectedAgain(code, message, { hint }) : error;
    }
    const json = parseJson(reply.body);
    const parsed = v.safeParse(request.reply, json === undefined ? text.trim() : json);
    if (!parsed.success) throw unreadableReply(host.service);
    return parsed.output;
  }

  return {
    call(request, signal) {
      let count = 0;
      return gate.send(() => attempt(request, ++count > 1, signal), signal);
    },
    close() {
      http.close();
      return Promise.resolve();
    },
  };
}

/** Follows a list to its end. `next` is what `readPage` needs for the page after, if there is one. */
export async function allPages<T, Cursor>(
  first: Cursor,
  readPage: (cursor: Cursor) => Promise<{ items: T[]; next: Cursor | null | undefined }>,
): Promise<T[]> {
  const all: T[] = [];
  for (let page = 0, cursor = first; page < MAX_PAGES; page++) {
    const { items, next } = await readPage(cursor);
    all.push(...items);
    if (!next) return all;
    cursor = next;
  }
  const message = `a list from the DNS host is longer than ${String(MAX_PAGES)} pages`;
  throw new CertkeepError('too-large', message, { hint: "Check the provider's address." });
}
