import { AsyncLocalStorage } from 'node:async_hooks';
import { axios, Client } from 'acme-client';
import type { Context } from '../system/context.js';
import type { HttpResponse } from '../system/http.js';
import type { Connection } from './connection.js';
import { badReply, parseJson } from './messages.js';

// acme-client builds and signs the messages, and this adapter carries them. Its own transport
// fetches a nonce for each request, has no deadline, and drops problem types and Retry-After.

export { Client };

export interface Exchange {
  connection: Connection;
  context: Context;
  /** The last reply, since the library's steps return bodies only. */
  response?: HttpResponse;
}

export const exchanges = new AsyncLocalStorage<Exchange>();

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
  const response = await connection.send('POST', url, context, body);
  exchange.response = response;
  const { location, link } = response.headers;
  const headers = { ...(location && { location }), ...(link && { link: String(link) }) };
  return { status: response.status, headers, data: bodyOf(response) };
}

// What this throws has no `config`, so the library's own retries leave it alone.
axios.defaults.adapter = async (config) => ({
  ...(await answer(config.method, config.url ?? '', String(config.data))),
  statusText: '',
  config,
});
