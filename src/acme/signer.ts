import { AsyncLocalStorage } from 'node:async_hooks';
import { axios, Client, type ClientExternalAccountBindingOptions } from 'acme-client';
import type { Context } from '../system/context.js';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import type { HttpResponse } from '../system/http.js';
import type { Connection } from './connection.js';
import { badReply, parseJson } from './messages.js';
import { retryAtOf } from './problems.js';

// acme-client builds and signs the messages, and this adapter carries them. Its own transport
// fetches a nonce for each request, has no deadline, and drops problem types and Retry-After.

interface Exchange {
  connection: Connection;
  context: Context;
  /** The last reply, since the library's steps return bodies only. */
  response?: HttpResponse;
}

const exchanges = new AsyncLocalStorage<Exchange>();

interface Answer {
  status: number;
  headers: Record<string, string>;
  data: unknown;
}

function bodyOf(response: HttpResponse): unknown {
  const json = parseJson(response.body);
  if (typeof json === 'object' && json !== null) return json;
  const text = response.body.toString();
  if (text.includes('-----BEGIN CERTIFICATE-----')) return text;
  if (text.trim() === '') return {};
  throw badReply('the CA answered with neither JSON nor a certificate');
}

async function answer(method: string | undefined, url: string, body: string): Promise<Answer> {
  const exchange = exchanges.getStore();
  if (!exchange) throw new Error('acme-client was called outside a step');
  const { connection, context } = exchange;
  // Only the directory is fetched by GET, and only nonces by HEAD.
  if (method === 'get') {
    return { status: 200, headers: {}, data: await connection.directory(context) };
  }
  if (method === 'head') {
    const headers = { 'replay-nonce': await connection.takeNonce(context) };
    return { status: 200, headers, data: '' };
  }
  const { newOrder, newAccount } = await connection.directory(context);
  const response = await connection.send('POST', url, context, body);
  exchange.response = response;
  const { location, link } = response.headers;
  const headers = { ...(location && { location }), ...(link && { link: String(link) }) };
  // The library insists on one status for each step. Only a new account's has a meaning.
  const isCreated = url === newOrder || (url === newAccount && response.status === 201);
  return { status: isCreated ? 201 : 200, headers, data: bodyOf(response) };
}

// What this throws has no `config`, so the library's own retries leave it alone.
axios.defaults.adapter = async (config) => ({
  ...(await answer(config.method, config.url ?? '', String(config.data))),
  statusText: '',
  config,
});

export interface Identity {
  keyPem: string;
  url?: string | undefined;
  eab?: ClientExternalAccountBindingOptions | undefined;
}

export interface Reply {
  body: unknown;
  retryAt: number | undefined;
  /** How long the step took, in milliseconds. */
  took: number;
}

/** An account key's line to the CA, for one piece of work. */
export interface Signer {
  connection: Connection;
  context: Context;
  keyPem: string;
  /** Runs one of acme-client's single steps, again if need be. */
  step(work: (client: Client) => Promise<unknown>): Promise<Reply>;
}

export async function openSigner(
  connection: Connection,
  { keyPem, url, eab }: Identity,
  context: Context,
): Promise<Signer> {
  await connection.directory(context);
  const client = new Client({
    directoryUrl: connection.server,
    accountKey: keyPem,
    accountUrl: url,
    externalAccountBinding: eab,
  });

  async function attempt(work: (client: Client) => Promise<unknown>): Promise<Reply> {
    const exchange: Exchange = { connection, context };
    const started = performance.now();
    try {
      const body = await exchanges.run(exchange, work, client);
      const retryAt = exchange.response && retryAtOf(exchange.response, context.clock.now());
      return { body, retryAt, took: performance.now() - started };
    } catch (error) {
      context.signal.throwIfAborted();
      if (error instanceof CertkeepError) throw error;
      throw badReply(`the CA's reply cannot be used: ${printable(messageOf(error), 200)}`);
    }
  }

  const step: Signer['step'] = (work) => connection.persist(() => attempt(work), context);
  return { connection, context, keyPem, step };
}
