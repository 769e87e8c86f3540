import type { CaSettings } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { printable } from '../system/errors.js';
import { createHttpClient, type HttpClient, type HttpResponse } from '../system/http.js';
import { retry } from '../system/retry.js';
import { HOUR, MINUTE } from '../system/time.js';
import { readRootsFile } from '../x509/files.js';
import { badReply, DirectorySchema, parseJson, parseMessage, type Directory } from './messages.js';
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
  #http: HttpClient | undefined;
  #roots: string | undefined;
  #directory: { reply: Promise<DirectoryReply>; at: number; signal: AbortSignal } | undefined;
  #nonces: { value: string; at: number }[] = [];

  constructor(ca: CaSettings) {
    this.server = ca.server;
    this.#caFile = ca.serverCaFile;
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
    const response = await this.persist(() => this.send('GET', this.server, context), context);
    const date = Date.parse(response.headers.date ?? '');
    const directory = parseMessage(DirectorySchema, parseJson(response.body), 'directory');
    return { ...directory, date: Number.isNaN(date) ? undefined : date };
  }

  /** One request. Anything but success is thrown as a `Refusal`. */
  async send(method: string, url: string, context: Context, body?: string): Promise<HttpResponse> {
    // RFC 8555 section 6.1. Plain HTTP is followed only if the operator chose it.
    const schemes = ['https:', new URL(this.server).protocol];
    if (!URL.canParse(url) || !schemes.includes(new URL(url).protocol)) {
      throw badReply(`the CA named "${printable(url, 200)}", which is not an HTTPS URL`);
    }
    this.#http ??= createHttpClient({ extraRootsPem: this.#roots });
    const headers = body === undefined ? undefined : { 'content-type': 'application/jose+json' };
    const { signal, clock, log } = context;
    const response = await this.#http.request({ url, method, headers, body, signal });
    log.debug(`${method} ${printable(url)}: ${String(response.status)}`);
    const value = nonceOf(response);
    if (value !== undefined) {
      this.#nonces = [...this.#nonces.slice(-MAX_NONCES), { value, at: clock.now() }];
    }
    if (response.status >= 300) throw refusalOf(url, response, clock.now());
    return response;
  }

  /** Fetches a nonce unless a fresh one is at hand. */
  async stockNonce(context: Context): Promise<void> {
    const { newNonce } = await this.directory(context);
    const oldest = context.clock.now() - NONCE_LIFETIME;
    this.#nonces = this.#nonces.filter(({ at }) => at > oldest);
    if (this.#nonces.length > 0) return;
    // RFC 8555 section 7.2 allows both. Node drops the socket after a HEAD reply with no length.
    const response = await this.send('GET', newNonce, context).catch((error: unknown) => {
      if (!isObjection(error)) throw error;
      return this.send('HEAD', newNonce, context);
    });
    if (nonceOf(response) === undefined) throw badReply('the CA gave no usable nonce');
  }

  /** The newest first: after `badNonce`, that is the one that came with the refusal. */
  async takeNonce(context: Context): Promise<string> {
    for (;;) {
      await this.stockNonce(context);
      const nonce = this.#nonces.pop();
      if (nonce) return nonce.value;
    }
  }

  /** Repeats `work`, which must sign afresh, after a bad nonce, a dropped connection or a 5xx. */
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
    return retry(withGoodNonce, { signal });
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
