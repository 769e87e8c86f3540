import type { CaSettings } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { printable } from '../system/errors.js';
import { createHttpClient, type HttpClient, type HttpResponse } from '../system/http.js';
import { createLimiter, retry } from '../system/retry.js';
import { HOUR, MINUTE } from '../system/time.js';
import { readRootsFile } from '../x509/files.js';
import { badReply, DirectorySchema, parseJson, parseMessage, type Directory } from './messages.js';
import { paceOf, type Endpoint, type Pace } from './pace.js';
import { isObjection, isRefusal, refusalOf } from './problems.js';

const DIRECTORY_LIFETIME = HOUR;
const NONCE_LIFETIME = MINUTE;
const MAX_NONCES = 100;
const MAX_NONCE_ATTEMPTS = 30;

export interface DirectoryReply extends Directory {
  /** The reply's `Date` header. */
  date: number | undefined;
}

function nonceOf({ headers }: HttpResponse): string | undefined {
  const value = headers['replay-nonce'];
  return typeof value === 'string' && /^[\w=-]+$/.test(value) ? value : undefined;
}

/** One CA's kept-alive sockets, directory and unused nonces, shared by all its jobs. */
export class Connection {
  readonly server: string;
  readonly #caFile: string | undefined;
  readonly #pace: Pace;
  #urls: Partial<Directory> = {};
  #http: HttpClient | undefined;
  #roots: string | undefined;
  #directory: { reply: Promise<DirectoryReply>; at: number; signal: AbortSignal } | undefined;
  #nonces: { value: string; at: number }[] = [];
  readonly #nonceQueue = createLimiter(1);
  /** Wakes the first in that queue. */
  #onNonce: (() => void) | undefined;

  constructor(ca: CaSettings) {
    this.server = ca.server;
    this.#caFile = ca.serverCaFile;
    this.#pace = paceOf(ca.server);
  }

  async directory(context: Context): Promise<DirectoryReply> {
    const now = context.clock.now();
    if (!this.#directory || Math.abs(now - this.#directory.at) > DIRECTORY_LIFETIME) {
      this.#directory = { reply: this.#fetchDirectory(context), at: now, signal: context.signal };
    }
    const shared = this.#directory;
    try {
      return await shared.reply;
    } catch (error) {
      if (this.#directory === shared) this.#directory = undefined;
      // The job that asked first was stopped, which is no reason for this one to fail.
      if (shared.signal.aborted && !context.signal.aborted) return this.directory(context);
      throw error;
    }
  }

  /** The roots are read again with the directory, so a daemon follows a changed file. */
  async #fetchDirectory(context: Context): Promise<DirectoryReply> {
    const roots = this.#caFile === undefined ? undefined : await readRootsFile(this.#caFile);
    if (roots !== this.#roots) this.close();
    this.#roots = roots;
    // It waits for no socket, since those that hold one may be waiting for it.
    const { signal } = context;
    const response = await retry(() => this.send('GET', this.server, context), { signal });
    const date = Date.parse(response.headers.date ?? '');
    const directory = parseMessage(DirectorySchema, parseJson(response.body), 'directory');
    this.#urls = directory;
    return { ...directory, date: Number.isNaN(date) ? undefined : date };
  }

  #endpointOf(url: string): Endpoint {
    if (url === this.server) return 'directory';
    const { renewalInfo, ...urls } = this.#urls;
    if (renewalInfo && url.startsWith(renewalInfo)) return 'renewalInfo';
    const names = ['newAccount', 'newOrder', 'revokeCert'] as const;
    return names.find((name) => urls[name] === url) ?? 'other';
  }

  /** One request, when the CA's rate allows it. Anything but success is thrown as a `Refusal`. */
  async send(method: string, url: string, context: Context, body?: string): Promise<HttpResponse> {
    const step = this.#endpointOf(url);
    await this.#pace.take(step, context.signal);
    const response = await this.#request(method, url, context, body);
    const [value, at] = [nonceOf(response), context.clock.now()];
    if (value !== undefined) {
      this.#nonces = [...this.#nonces.slice(-MAX_NONCES), { value, at }];
      this.#onNonce?.();
    }
    if (response.status >= 300) throw refusalOf(url, step, response, at);
    return response;
  }

  async #request(method: string, url: string, { signal, log }: Context, body?: string) {
    // RFC 8555 section 6.1. Plain HTTP is followed only if the operator chose it.
    const schemes = ['https:', new URL(this.server).protocol];
    if (!URL.canParse(url) || !schemes.includes(new URL(url).protocol)) {
      throw badReply(`the CA named "${printable(url, 200)}", which is not an HTTPS URL`);
    }
    this.#http ??= createHttpClient({ extraRootsPem: this.#roots });
    const headers = body === undefined ? undefined : { 'content-type': 'application/jose+json' };
    const response = await this.#http.request({ url, method, headers, body, signal });
    log.debug(`${method} ${printable(url)}: ${String(response.status)}`);
    return response;
  }

  /** Undefined if one may be fetched now. The newest goes first, as RFC 8555 section 6.5 has it. */
  async #awaitNonce({ clock, signal }: Context): Promise<string | undefined> {
    for (;;) {
      signal.throwIfAborted();
      const nonce = this.#nonces.pop();
      if (nonce && nonce.at > clock.now() - NONCE_LIFETIME) return nonce.value;
      this.#nonces = [];
      const wait = this.#pace.tryTake('newNonce');
      if (wait === 0) return undefined;
      await new Promise<void>((resolve) => {
        this.#onNonce = resolve;
        setTimeout(resolve, wait);
      });
    }
  }

  async #fetchNonce(url: string, context: Context): Promise<string> {
    // RFC 8555 section 7.2 allows both. Node drops the socket after a HEAD reply with no length.
    let response = await this.#request('GET', url, context);
    if (
      response.status >= 300 &&
      isObjection(refusalOf(url, 'newNonce', response, context.clock.now()))
    ) {
      await this.#pace.take('newNonce', context.signal);
      response = await this.#request('HEAD', url, context);
    }
    if (response.status >= 300) throw refusalOf(url, 'newNonce', response, context.clock.now());
    const nonce = nonceOf(response);
    if (nonce === undefined) throw badReply('the CA gave no usable nonce');
    return nonce;
  }

  /** One that came with a reply, or a new one, whichever can be had first. */
  async takeNonce(context: Context): Promise<string> {
    const { newNonce } = await this.directory(context);
    const nonce = await this.#nonceQueue(() => this.#awaitNonce(context), context.signal);
    return nonce ?? this.#fetchNonce(newNonce, context);
  }

  /**
   * Repeats `work`, which must sign afresh, after a bad nonce, a dropped connection or a 5xx. Each
   * attempt first waits for a socket, so that neither its nonce nor its deadline ages in the queue.
   */
  persist<T>(work: () => Promise<T>, { signal }: Context): Promise<T> {
    const withGoodNonce = async (): Promise<T> => {
      for (let attempt = 1; ; attempt++) {
        try {
          return await work();
        } catch (error) {
          if (!isRefusal(error, 'badNonce') || attempt >= MAX_NONCE_ATTEMPTS) throw error;
        }
      }
    };
    return retry(() => this.#pace.sockets(withGoodNonce, signal), { signal });
  }

  close(): void {
    this.#http?.close();
    this.#http = undefined;
  }
}

/** For checks: the directory with its `meta` and the CA's clock. It needs no account. */
export async function fetchDirectory(ca: CaSettings, context: Context): Promise<DirectoryReply> {
  const connection = new Connection(ca);
  try {
    return await connection.directory(context);
  } finally {
    connection.close();
  }
}
